# The steps that the provider has no resource for. Values reach the shell only as variables.

# Eventarc owns the subscription, and the trigger has no argument for its deadline.
resource "terraform_data" "deadline" {
  for_each = local.triggers

  triggers_replace = [google_eventarc_trigger.trigger[each.key].uid, local.deadline_seconds]

  provisioner "local-exec" {
    command = "gcloud pubsub subscriptions update \"$SUBSCRIPTION\" --ack-deadline=\"$DEADLINE\" --project=\"$PROJECT\" --quiet"
    environment = {
      SUBSCRIPTION = google_eventarc_trigger.trigger[each.key].transport[0].pubsub[0].subscription
      DEADLINE     = local.deadline_seconds
      PROJECT      = var.project
    }
  }
}

# A trigger takes up to 2 minutes to start, and misses the changes made before then.
resource "terraform_data" "started" {
  triggers_replace = [for trigger in google_eventarc_trigger.trigger : trigger.uid]

  provisioner "local-exec" {
    command = "sleep 120"
  }
}

resource "terraform_data" "backfill" {
  count = var.backfill ? 1 : 0

  triggers_replace = [var.image, terraform_data.started.id]

  provisioner "local-exec" {
    command = "gcloud run jobs execute \"$JOB\" --region=\"$REGION\" --wait --project=\"$PROJECT\" --quiet"
    environment = {
      JOB     = google_cloud_run_v2_job.job["backfill"].name
      REGION  = var.region
      PROJECT = var.project
    }
  }

  depends_on = [
    google_cloud_run_v2_service.service,
    google_firestore_field.bookkeeping,
    terraform_data.deadline,
  ]
}

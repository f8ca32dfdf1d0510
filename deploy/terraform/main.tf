resource "google_cloud_run_v2_service" "service" {
  project             = var.project
  location            = var.region
  name                = var.name
  labels              = local.labels
  ingress             = "INGRESS_TRAFFIC_INTERNAL_ONLY"
  deletion_protection = false

  template {
    service_account                  = google_service_account.account["service"].email
    max_instance_request_concurrency = 1000
    timeout                          = "${local.deadline_seconds}s"

    scaling {
      max_instance_count = var.max_instances
    }

    containers {
      image = var.image
      args  = ["serve"]

      ports {
        name           = "h2c"
        container_port = 8080
      }

      env {
        name  = "GOOGLE_CLOUD_PROJECT"
        value = var.project
      }

      dynamic "env" {
        for_each = toset(var.plan.secrets)

        content {
          name = env.key

          value_source {
            secret_key_ref {
              secret  = env.key
              version = "latest"
            }
          }
        }
      }

      resources {
        limits = { cpu = "1", memory = var.memory }
        # Setting limits would otherwise switch to billing for idle time.
        cpu_idle = true
      }
    }
  }

  depends_on = [
    google_project_iam_member.firestore,
    google_project_iam_member.claims,
    google_project_iam_member.calls,
    google_secret_manager_secret_iam_member.secret,
  ]
}

# Retries are on as long as there is no retry_policy.
resource "google_eventarc_trigger" "trigger" {
  for_each = local.triggers

  project                 = var.project
  location                = each.value.location
  name                    = each.key
  labels                  = local.labels
  service_account         = google_service_account.account["trigger"].email
  event_data_content_type = "application/protobuf"

  matching_criteria {
    attribute = "type"
    value     = each.value.eventType
  }

  matching_criteria {
    attribute = "database"
    value     = each.value.database
  }

  matching_criteria {
    attribute = "document"
    operator  = "match-path-pattern"
    value     = each.value.document
  }

  destination {
    cloud_run_service {
      service = google_cloud_run_v2_service.service.name
      region  = var.region
    }
  }

  # Keeps a stale trigger until terraform_data.started has waited for the new ones.
  lifecycle {
    create_before_destroy = true
  }

  depends_on = [google_project_iam_member.events, google_cloud_run_v2_service_iam_member.trigger]
}

resource "google_cloud_run_v2_job" "job" {
  for_each = local.jobs

  project             = var.project
  location            = var.region
  name                = "${var.name}-${each.key}"
  labels              = local.labels
  deletion_protection = false

  template {
    template {
      service_account = google_service_account.account["service"].email
      timeout         = each.value.timeout
      max_retries     = each.value.retries

      containers {
        image = var.image
        args  = each.value.args

        env {
          name  = "GOOGLE_CLOUD_PROJECT"
          value = var.project
        }

        dynamic "env" {
          for_each = toset(var.plan.secrets)

          content {
            name = env.key

            value_source {
              secret_key_ref {
                secret  = env.key
                version = "latest"
              }
            }
          }
        }

        resources {
          limits = { cpu = "1", memory = var.memory }
        }
      }
    }
  }

  depends_on = [
    google_project_iam_member.firestore,
    google_project_iam_member.calls,
    google_secret_manager_secret_iam_member.secret,
  ]
}

resource "google_cloud_scheduler_job" "sweep" {
  count = var.plan.sweep ? 1 : 0

  project   = var.project
  region    = coalesce(var.scheduler_region, var.region)
  name      = "${var.name}-sweep"
  schedule  = var.sweep_schedule
  time_zone = "Etc/UTC"

  http_target {
    http_method = "POST"
    uri         = "https://run.googleapis.com/v2/${google_cloud_run_v2_job.job["sweep"].id}:run"

    oauth_token {
      service_account_email = google_service_account.account["sweep"].email
    }
  }

  depends_on = [google_cloud_run_v2_job_iam_member.sweep]
}

locals {
  labels = { afterwrite-service = var.name }

  # Room for a cold start on top of the service's 8 s; Eventarc's default is 10 s.
  deadline_seconds = 60

  apis = toset(concat(
    ["cloudresourcemanager", "eventarc", "firestore", "iam", "pubsub", "run"],
    var.plan.sweep ? ["cloudscheduler"] : [],
    var.plan.claims ? ["identitytoolkit"] : [],
    var.plan.permissions[*].api,
    length(var.plan.secrets) > 0 ? ["secretmanager"] : [],
    length(var.alerts) > 0 ? ["logging", "monitoring"] : [],
  ))

  accounts = toset(concat(["service", "trigger"], var.plan.sweep ? ["sweep"] : []))

  triggers = {
    for trigger in concat(var.plan.triggers, var.plan.bookkeepingTriggers) :
    "${var.name}-${trigger.id}" => merge(trigger, { location = var.database_locations[trigger.database] })
  }

  # A retried backfill resumes; a failed sweep is retried by its schedule.
  jobs = {
    for name, job in {
      backfill = { args = ["backfill"], timeout = "86400s", retries = 3 }
      sweep    = { args = ["sweep", "--leave-to-ttl"], timeout = "3600s", retries = 0 }
    } : name => job if name != "sweep" || var.plan.sweep
  }
}

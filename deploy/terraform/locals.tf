locals {
  labels = { afterwrite-service = var.name }

  # Room for a cold start on top of the service's 8 s; Eventarc's default is 10 s.
  deadline_seconds = 60

  apis = toset(concat(
    ["cloudresourcemanager", "eventarc", "firestore", "iam", "pubsub", "run"],
    var.plan.sweep ? ["cloudscheduler"] : [],
    var.plan.claims ? ["identitytoolkit"] : [],
  ))

  accounts = toset(concat(["service", "trigger"], var.plan.sweep ? ["sweep"] : []))

  triggers = {
    for trigger in var.plan.triggers :
    "${var.name}-${trigger.id}" => merge(trigger, { location = var.database_locations[trigger.database] })
  }

  # Every field here loses its indexes, and some also get a TTL policy.
  fields = merge([
    for database in var.plan.databases : {
      for entry in concat(var.plan.ttl, var.plan.indexExemptions) :
      "${database}/${entry.collectionGroup}/${entry.field}" => merge(entry, {
        database = database
        ttl      = contains(var.plan.ttl, entry)
      })
    }
  ]...)

  # A retried backfill resumes; a failed sweep is retried by its schedule.
  jobs = {
    for name, job in {
      backfill = { args = ["backfill"], timeout = "86400s", retries = 3 }
      sweep    = { args = ["sweep", "--leave-to-ttl"], timeout = "3600s", retries = 0 }
    } : name => job if name != "sweep" || var.plan.sweep
  }
}

output "service_account" {
  description = "The account that the service and its jobs run as. Grant it what your handlers need."
  value       = google_service_account.account["service"].email
}

output "triggers" {
  description = "The triggers' resource names."
  value       = [for trigger in google_eventarc_trigger.trigger : trigger.id]
}

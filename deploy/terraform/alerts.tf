locals {
  # `afterwrite deploy` sets its policies from the same file.
  alerts = jsondecode(templatefile("${path.module}/alerts.json", { name = var.name, region = var.region }))

  emails = toset([for to in var.alerts : to if !startswith(to, "projects/")])
}

resource "google_monitoring_notification_channel" "email" {
  for_each = local.emails

  project      = var.project
  type         = "email"
  display_name = each.key
  labels       = { email_address = each.key }

  depends_on = [google_project_service.api]
}

resource "google_monitoring_alert_policy" "alert" {
  for_each = { for key, policy in local.alerts : key => policy if length(var.alerts) > 0 }

  project      = var.project
  display_name = each.value.displayName
  combiner     = each.value.combiner
  user_labels  = local.labels

  notification_channels = [
    for to in var.alerts : contains(local.emails, to) ? google_monitoring_notification_channel.email[to].name : to
  ]

  documentation {
    mime_type = each.value.documentation.mimeType
    content   = each.value.documentation.content
  }

  dynamic "alert_strategy" {
    for_each = try([each.value.alertStrategy], [])
    content {
      notification_rate_limit {
        period = alert_strategy.value.notificationRateLimit.period
      }
    }
  }

  conditions {
    display_name = each.value.conditions[0].displayName

    dynamic "condition_matched_log" {
      for_each = try([each.value.conditions[0].conditionMatchedLog], [])
      content {
        filter = condition_matched_log.value.filter
      }
    }

    dynamic "condition_threshold" {
      for_each = try([each.value.conditions[0].conditionThreshold], [])
      iterator = threshold
      content {
        filter          = threshold.value.filter
        comparison      = threshold.value.comparison
        threshold_value = threshold.value.thresholdValue
        duration        = threshold.value.duration

        aggregations {
          alignment_period     = threshold.value.aggregations[0].alignmentPeriod
          per_series_aligner   = threshold.value.aggregations[0].perSeriesAligner
          cross_series_reducer = threshold.value.aggregations[0].crossSeriesReducer
        }
      }
    }
  }

  depends_on = [google_project_service.api]
}

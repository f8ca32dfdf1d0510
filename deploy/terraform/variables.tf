variable "project" {
  description = "The project's ID."
  type        = string
}

variable "region" {
  description = "Where the service and its jobs run."
  type        = string
}

variable "image" {
  description = "The pushed image. Use a digest or a new tag each time, or no change is seen."
  type        = string
}

variable "plan" {
  description = "The decoded output of `afterwrite triggers --json`, for the image's configuration."
  type = object({
    triggers        = list(object({ id = string, database = string, eventType = string, document = string }))
    databases       = list(string)
    ttl             = list(object({ collectionGroup = string, field = string }))
    indexExemptions = list(object({ collectionGroup = string, field = string }))
    sweep           = bool
    claims          = bool

    secrets             = optional(list(string), [])
    permissions         = optional(list(object({ api = string, name = string })), [])
    bookkeepingTriggers = optional(list(object({ id = string, database = string, eventType = string, document = string })), [])
    indexes             = optional(list(object({ database = string, collectionGroup = string, field = string, order = string, queryScope = string })), [])
    compositeIndexes = optional(list(object({
      database        = string
      collectionGroup = string
      queryScope      = string
      fields          = list(object({ fieldPath = string, order = optional(string), arrayConfig = optional(string) }))
    })), [])
  })
}

variable "database_locations" {
  description = "Each database's location, such as { \"(default)\" = \"nam5\" }. Its triggers live there."
  type        = map(string)

  validation {
    condition     = length(setsubtract(var.plan.databases, keys(var.database_locations))) == 0
    error_message = "Give a location for each of: ${join(", ", var.plan.databases)}."
  }
}

variable "enterprise_databases" {
  description = "The databases that are of Enterprise edition, which take indexes and no exemptions."
  type        = set(string)
  default     = []
}

variable "name" {
  description = "The service's name, and the prefix of all else."
  type        = string
  default     = "afterwrite"

  # An account's ID has at most 30 characters, and the longest suffix takes 8.
  validation {
    condition     = can(regex("^[a-z]([a-z0-9-]{0,20}[a-z0-9])?$", var.name))
    error_message = "Use up to 22 lowercase letters, digits and inner hyphens."
  }
}

variable "memory" {
  description = "Memory of the service and its jobs."
  type        = string
  default     = "512Mi"
}

variable "max_instances" {
  description = "The most instances of the service, each taking 1,000 events at once."
  type        = number
  default     = 10
}

variable "sweep_schedule" {
  description = "When `expire` rules are applied, as a cron expression in UTC."
  type        = string
  default     = "*/15 * * * *"
}

variable "scheduler_region" {
  description = "Where the sweep's schedule is kept, if `region` has no Cloud Scheduler."
  type        = string
  default     = null
}

variable "backfill" {
  description = "Whether to run `backfill` when the image or the triggers change."
  type        = bool
  default     = true
}

variable "field_indexes" {
  description = "Whether to set the indexes of those of your fields that a rule queries across collections. Setting them replaces any others that the field has, beyond the automatic ones."
  type        = bool
  default     = false
}

variable "alerts" {
  description = "Email addresses and notification channels to alert to parked events, lag and 503s."
  type        = set(string)
  default     = []

  validation {
    condition     = alltrue([for to in var.alerts : can(regex("^([^@]+@[^@]+\\.[^@]+|projects/[^/]+/notificationChannels/[^/]+)$", to))])
    error_message = "Give email addresses, or projects/PROJECT/notificationChannels/ID."
  }
}

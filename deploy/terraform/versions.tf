terraform {
  # From 1.9 on, a validation may refer to another variable.
  required_version = ">= 1.9"

  required_providers {
    google = {
      source  = "hashicorp/google"
      version = ">= 6.4, < 8"
    }
  }
}

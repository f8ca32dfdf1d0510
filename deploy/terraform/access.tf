resource "google_project_service" "api" {
  for_each = local.apis

  project            = var.project
  service            = "${each.key}.googleapis.com"
  disable_on_destroy = false
}

resource "google_service_account" "account" {
  for_each = local.accounts

  project      = var.project
  account_id   = "${var.name}-${each.key}"
  display_name = "${var.name} ${each.key}"

  depends_on = [google_project_service.api]
}

resource "google_project_iam_member" "firestore" {
  project = var.project
  role    = "roles/datastore.user"
  member  = google_service_account.account["service"].member
}

resource "google_project_iam_member" "events" {
  project = var.project
  role    = "roles/eventarc.eventReceiver"
  member  = google_service_account.account["trigger"].member
}

# Without this a trigger looks healthy while every delivery fails.
resource "google_cloud_run_v2_service_iam_member" "trigger" {
  project  = var.project
  location = var.region
  name     = google_cloud_run_v2_service.service.name
  role     = "roles/run.invoker"
  member   = google_service_account.account["trigger"].member
}

resource "google_cloud_run_v2_job_iam_member" "sweep" {
  count = var.plan.sweep ? 1 : 0

  project  = var.project
  location = var.region
  name     = google_cloud_run_v2_job.job["sweep"].name
  role     = "roles/run.invoker"
  member   = google_service_account.account["sweep"].member
}

# The predefined Firebase Auth role could also delete users and change sign-in settings.
resource "google_project_iam_custom_role" "claims" {
  count = var.plan.claims ? 1 : 0

  project     = var.project
  role_id     = "${replace(var.name, "-", "_")}_claims"
  title       = "${var.name} claims"
  permissions = ["firebaseauth.users.update"]

  depends_on = [google_project_service.api]
}

resource "google_project_iam_member" "claims" {
  count = var.plan.claims ? 1 : 0

  project = var.project
  role    = google_project_iam_custom_role.claims[0].name
  member  = google_service_account.account["service"].member
}

# Each predefined role that has one of these has far more.
resource "google_project_iam_custom_role" "calls" {
  count = length(var.plan.permissions) > 0 ? 1 : 0

  project     = var.project
  role_id     = "${replace(var.name, "-", "_")}_calls"
  title       = "${var.name} calls"
  permissions = var.plan.permissions[*].name

  depends_on = [google_project_service.api]
}

resource "google_project_iam_member" "calls" {
  count = length(var.plan.permissions) > 0 ? 1 : 0

  project = var.project
  role    = google_project_iam_custom_role.calls[0].name
  member  = google_service_account.account["service"].member
}

# The secrets themselves are made elsewhere, so that no value is in the state.
resource "google_secret_manager_secret_iam_member" "secret" {
  for_each = toset(var.plan.secrets)

  project   = var.project
  secret_id = each.key
  role      = "roles/secretmanager.secretAccessor"
  member    = google_service_account.account["service"].member

  depends_on = [google_project_service.api]
}

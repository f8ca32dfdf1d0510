locals {
  # In Standard edition every field here loses its indexes. Some also get a TTL policy.
  fields = merge([
    for database in var.plan.databases : {
      for entry in concat(var.plan.ttl, var.plan.indexExemptions) :
      "${database}/${entry.collectionGroup}/${entry.field}" => merge(entry, {
        database   = database
        ttl        = contains(var.plan.ttl, entry)
        enterprise = contains(var.enterprise_databases, database)
      })
    }
  ]...)

  # Standard edition has a single collection's indexes by itself.
  group_indexes = {
    for index in var.plan.indexes : "${index.database}/${index.collectionGroup}/${index.field}" => index...
    if index.queryScope == "COLLECTION_GROUP" && !contains(var.enterprise_databases, index.database)
  }
}

resource "google_firestore_field" "bookkeeping" {
  for_each = { for key, field in local.fields : key => field if !field.enterprise }

  project    = var.project
  database   = each.value.database
  collection = each.value.collectionGroup
  field      = each.value.field

  # Empty means no indexes: one on a rising value caps its collection at 500 writes a second.
  index_config {}

  dynamic "ttl_config" {
    for_each = each.value.ttl ? [true] : []
    content {}
  }

  depends_on = [google_project_service.api]
}

# The resource above always sends a field's indexes too, which Enterprise edition refuses.
resource "terraform_data" "ttl" {
  for_each = { for key, field in local.fields : key => field if field.enterprise && field.ttl }

  provisioner "local-exec" {
    command = "gcloud firestore fields ttls update \"$FIELD\" --collection-group=\"$GROUP\" --database=\"$DATABASE\" --enable-ttl --async --project=\"$PROJECT\" --quiet"
    environment = {
      FIELD    = each.value.field
      GROUP    = each.value.collectionGroup
      DATABASE = each.value.database
      PROJECT  = var.project
    }
  }

  depends_on = [google_project_service.api]
}

# Only when asked, since these are the user's fields, and any indexes beyond the automatic ones go.
# The provider's resource would also remove a TTL policy of the user's.
resource "terraform_data" "queried" {
  for_each = { for key, indexes in local.group_indexes : key => indexes if var.field_indexes }

  triggers_replace = {
    url = "https://firestore.googleapis.com/v1/projects/${var.project}/databases/${each.value[0].database}/collectionGroups/${replace(urlencode(each.value[0].collectionGroup), "+", "%20")}/fields/${replace(urlencode(each.value[0].field), "+", "%20")}?updateMask=indexConfig"
    body = jsonencode({ indexConfig = { indexes = concat(
      [
        for how in [{ order = "ASCENDING" }, { order = "DESCENDING" }, { arrayConfig = "CONTAINS" }] :
        { queryScope = "COLLECTION", fields = [merge(how, { fieldPath = each.value[0].field })] }
      ],
      [
        for index in each.value :
        { queryScope = index.queryScope, fields = [{ fieldPath = index.field, (index.order == "CONTAINS" ? "arrayConfig" : "order") = index.order }] }
      ],
    ) } })
  }

  provisioner "local-exec" {
    command = "printf 'authorization: Bearer %s' \"$(gcloud auth print-access-token)\" | curl -sS --fail-with-body -X PATCH -H @- -H 'content-type: application/json' -d \"$BODY\" \"$URL\""
    environment = {
      BODY = self.triggers_replace.body
      URL  = self.triggers_replace.url
    }
  }

  depends_on = [google_project_service.api]
}

check "field_indexes" {
  assert {
    condition     = var.field_indexes || length(local.group_indexes) == 0
    error_message = "Without a collection-group index on ${join(", ", keys(local.group_indexes))}, rules that query by those fields wait, and sweeps read whole collections. Set field_indexes = true, or deploy what `afterwrite triggers --indexes` prints."
  }
}

resource "google_firestore_index" "enterprise" {
  for_each = {
    for index in var.plan.indexes :
    "${index.database}/${index.collectionGroup}/${index.field}/${index.order}/${index.queryScope}" => index
    if contains(var.enterprise_databases, index.database)
  }

  project     = var.project
  database    = each.value.database
  collection  = each.value.collectionGroup
  query_scope = each.value.queryScope

  fields {
    field_path   = each.value.field
    order        = each.value.order == "CONTAINS" ? null : each.value.order
    array_config = each.value.order == "CONTAINS" ? "CONTAINS" : null
  }

  fields {
    field_path = "__name__"
    order      = each.value.order == "DESCENDING" ? "DESCENDING" : "ASCENDING"
  }

  depends_on = [google_project_service.api]
}

# For queries that both filter and sort, in either edition.
resource "google_firestore_index" "composite" {
  for_each = {
    for index in var.plan.compositeIndexes :
    "${index.database}/${index.collectionGroup}/${index.queryScope}/${join("/", [for field in index.fields : "${field.fieldPath}:${coalesce(field.order, field.arrayConfig)}"])}" => index
  }

  project     = var.project
  database    = each.value.database
  collection  = each.value.collectionGroup
  query_scope = each.value.queryScope

  dynamic "fields" {
    for_each = concat(each.value.fields, [{ fieldPath = "__name__", order = reverse(each.value.fields)[0].order, arrayConfig = null }])
    content {
      field_path   = fields.value.fieldPath
      order        = fields.value.order
      array_config = fields.value.arrayConfig
    }
  }

  depends_on = [google_project_service.api]
}

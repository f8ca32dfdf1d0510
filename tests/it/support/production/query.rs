//! What a query needs: an order, and an index.

use std::collections::BTreeMap;

use gcloud_sdk::google::firestore::v1::StructuredQuery;
use gcloud_sdk::google::firestore::v1::structured_query::{
    Direction, Filter, Order, field_filter, filter::FilterType, unary_filter,
};
use gcloud_sdk::tonic::Status;
use serde_json::json;

use super::Settings;

const NAME: &str = "__name__";

/// Enterprise edition gives whatever order is cheapest, unless one is asked for down to the name. It
/// would not refuse, but a wrong order shows only with some data, and a refusal always does.
/// <https://cloud.google.com/firestore/docs/reference/rpc/google.firestore.v1#structuredquery>
pub(super) fn check_order(query: &StructuredQuery, settings: &mut Settings) -> Result<(), Status> {
    if settings.completes_order || query.order_by.last().is_some_and(|last| field(last) == NAME) {
        return Ok(());
    }
    violation(settings, Status::invalid_argument("The query does not ask for a full order."), query)
}

/// Standard edition indexes each field of each collection, unless it is exempt. A collection group,
/// or a second field in a range or an order, needs an index that someone created.
/// <https://cloud.google.com/firestore/docs/concepts/index-overview>
///
/// Enterprise edition has only those created. It would scan in place of refusing, and bill for it.
/// <https://firebase.google.com/docs/firestore/enterprise/pipelines-overview>
pub(super) fn check_index(
    parent: &str,
    query: &StructuredQuery,
    settings: &mut Settings,
) -> Result<(), Status> {
    let mut filters = BTreeMap::new();
    query.r#where.iter().for_each(|filter| collect(filter, &mut filters));
    let descends = |order: &Order| order.direction() == Direction::Descending;
    let ordered: Vec<_> = query.order_by.iter().filter(|order| field(order) != NAME).collect();
    let backwards = query.order_by.last().is_some_and(descends);
    // Equalities alone are served by merging their fields' indexes.
    let merges = ordered.is_empty() && filters.values().all(|how| *how != How::Range);
    let mut fields: Vec<_> = filters.keys().map(String::as_str).collect();
    fields.extend(ordered.iter().map(|order| field(order)));
    fields.sort_unstable();
    fields.dedup();
    let collection = query.from[0].collection_id.as_str();
    let scope = if query.from[0].all_descendants { "COLLECTION_GROUP" } else { "COLLECTION" };
    let database = parent.split('/').nth(3);
    let (order, short) = if backwards { ("DESCENDING", "DESC") } else { ("ASCENDING", "ASC") };
    let refusal = Status::failed_precondition("The query requires an index.");
    if (fields.is_empty() && backwards) || ordered.iter().any(|it| descends(it) != backwards) {
        return violation(settings, refusal, query);
    }
    if fields.len() > 1 && !merges {
        let column = |(field, how): (&String, &How)| match how {
            How::Contains => Some(json!({"fieldPath": field, "arrayConfig": "CONTAINS"})),
            How::Equals => Some(json!({"fieldPath": field, "order": "ASCENDING"})),
            How::Range => None,
        };
        let filtered: Vec<_> = filters.iter().filter_map(column).collect();
        let ordered: Vec<_> =
            ordered.iter().map(|it| json!({"fieldPath": field(it), "order": order})).collect();
        let place =
            json!({"database": database, "collectionGroup": collection, "queryScope": scope});
        return match settings.plan.has_composite(&place, &filtered, &ordered) {
            false => violation(settings, refusal, query),
            true if settings.indexes_built => Ok(()),
            true => Err(Status::failed_precondition(
                "The query requires an index. That index is currently building and cannot be used yet.",
            )),
        };
    }
    for field in fields {
        let automatic = !settings.enterprise && scope == "COLLECTION";
        let is_array = filters.get(field) == Some(&How::Contains);
        let (order, short) = if is_array { ("CONTAINS", "CONTAINS") } else { (order, short) };
        let index = json!({
            "database": database,
            "collectionGroup": collection,
            "field": field,
            "order": order,
            "queryScope": scope,
        });
        let lack = format!(
            "The query requires a {scope}_{short} index for collection {collection} and field {field}."
        );
        if automatic && !settings.plan.exempts(collection, field) {
            continue;
        }
        if automatic || !settings.plan.has(&index) {
            return violation(settings, Status::failed_precondition(lack), query);
        }
        if !settings.indexes_built {
            return Err(Status::failed_precondition(lack + " That index is not ready yet."));
        }
    }
    Ok(())
}

fn field(order: &Order) -> &str {
    &order.field.as_ref().expect("an order has a field").field_path
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum How {
    Equals,
    Contains,
    Range,
}

/// Notes each filtered field, and the most that is asked of it.
fn collect(filter: &Filter, fields: &mut BTreeMap<String, How>) {
    let (field, how) = match filter.filter_type.as_ref().expect("a filter") {
        FilterType::CompositeFilter(all) => {
            return all.filters.iter().for_each(|filter| collect(filter, fields));
        }
        FilterType::FieldFilter(filter) => {
            use field_filter::Operator::{ArrayContains, ArrayContainsAny, Equal, In};
            let how = match filter.op() {
                Equal | In => How::Equals,
                ArrayContains | ArrayContainsAny => How::Contains,
                _ => How::Range,
            };
            (filter.field.as_ref().expect("a field"), how)
        }
        FilterType::UnaryFilter(filter) => {
            use unary_filter::{OperandType, Operator::IsNan, Operator::IsNull};
            let OperandType::Field(field) = filter.operand_type.as_ref().expect("a field");
            (field, if matches!(filter.op(), IsNan | IsNull) { How::Equals } else { How::Range })
        }
    };
    if field.field_path != NAME {
        let known = fields.entry(field.field_path.clone()).or_insert(how);
        *known = how.max(*known);
    }
}

/// Recorded as well, since the product gets by without some indexes, at a price.
fn violation(
    settings: &mut Settings,
    status: Status,
    query: &StructuredQuery,
) -> Result<(), Status> {
    settings.violations.push(format!("{} {query:?}", status.message()));
    Err(status)
}

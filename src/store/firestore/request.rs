//! Reads and writes as Firestore's requests.

use firestore::{
    FirestoreQueryCollection, FirestoreQueryCursor, FirestoreQueryDirection, FirestoreQueryFilter,
    FirestoreQueryFilterCompare as Compare, FirestoreQueryFilterComposite,
    FirestoreQueryFilterCompositeOperator, FirestoreQueryFilterUnary as Unary, FirestoreQueryOrder,
    FirestoreQueryParams, FirestoreValue,
};
use gcloud_sdk::google::firestore::v1 as pb;
use pb::document_transform::FieldTransform;
use pb::document_transform::field_transform::{ServerValue, TransformType};
use pb::precondition::ConditionType;

use super::{COUNT, Firestore};
use crate::event::DocPath;
use crate::store::{
    At, Cursor, Direction, Edit, Edits, Filter, Guard, Op, Operator, Query, StoreError,
    StoreResult, Write,
};
use crate::value::{Fields, Value, proto};

/// The ID that sorts before all others.
const FIRST_ID: &str = "__id-9223372036854775808__";

impl Firestore {
    pub(super) fn get_request(&self, paths: &[DocPath], at: &At) -> pb::BatchGetDocumentsRequest {
        use pb::batch_get_documents_request::ConsistencySelector as Selector;
        let mut documents: Vec<_> =
            paths.iter().map(|path| self.full_name(path.as_str())).collect();
        documents.sort_unstable();
        documents.dedup();
        pb::BatchGetDocumentsRequest {
            database: self.name.clone(),
            documents,
            consistency_selector: selector(at, Selector::ReadTime, Selector::Transaction),
            ..Default::default()
        }
    }

    pub(super) fn query_request(&self, query: &Query, at: &At) -> StoreResult<pb::RunQueryRequest> {
        use pb::run_query_request::{ConsistencySelector as Selector, QueryType};
        Ok(pb::RunQueryRequest {
            parent: self.parent(query),
            query_type: Some(QueryType::StructuredQuery(self.structured(query)?)),
            consistency_selector: selector(at, Selector::ReadTime, Selector::Transaction),
            ..Default::default()
        })
    }

    pub(super) fn count_request(
        &self,
        query: &Query,
    ) -> StoreResult<pb::RunAggregationQueryRequest> {
        use pb::run_aggregation_query_request::QueryType;
        use pb::structured_aggregation_query::{self as asked, aggregation};
        let operator = Some(aggregation::Operator::Count(aggregation::Count::default()));
        let count = pb::StructuredAggregationQuery {
            aggregations: vec![asked::Aggregation { alias: COUNT.into(), operator }],
            query_type: Some(asked::QueryType::StructuredQuery(self.structured(query)?)),
        };
        Ok(pb::RunAggregationQueryRequest {
            parent: self.parent(query),
            query_type: Some(QueryType::StructuredAggregationQuery(count)),
            ..Default::default()
        })
    }

    fn parent(&self, query: &Query) -> String {
        match &query.parent {
            Some(parent) => self.full_name(parent.as_str()),
            None => format!("{}/documents", self.name),
        }
    }

    fn structured(&self, query: &Query) -> StoreResult<pb::StructuredQuery> {
        let order = |(field, direction)| match direction {
            Direction::Ascending => {
                FirestoreQueryOrder::new(field, FirestoreQueryDirection::Ascending)
            }
            Direction::Descending => {
                FirestoreQueryOrder::new(field, FirestoreQueryDirection::Descending)
            }
        };
        // In full, since Enterprise edition adds nothing to an order.
        let by_fields = query.full_order().into_iter().map(|(f, way)| (f.to_string(), way));
        let order_by = by_fields.chain([("__name__".into(), query.last_direction())]);
        let order_by = order_by.map(order).collect();
        let all = FirestoreQueryFilterCompositeOperator::And;
        let filters =
            FirestoreQueryFilterComposite::new(query.filters.iter().map(filter).collect(), all);
        let collection =
            FirestoreQueryCollection::Single(query.collection.clone().unwrap_or_default());
        let params = FirestoreQueryParams::new(collection)
            .with_all_descendants(query.descendants)
            .opt_filter(
                (!query.filters.is_empty()).then_some(FirestoreQueryFilter::Composite(filters)),
            )
            .with_order_by(order_by)
            .opt_start_at(query.start.as_ref().map(|start| self.cursor(start)))
            .opt_end_at(query.end.clone().map(|end| self.cursor(&Cursor::Collection(end))))
            .opt_limit(query.limit);
        pb::StructuredQuery::try_from(params)
            .map_err(|error| StoreError::Invalid(error.to_string()))
    }

    fn cursor(&self, cursor: &Cursor) -> FirestoreQueryCursor {
        let name = |path: &str| operand(Value::Reference(self.full_name(path)));
        match cursor {
            Cursor::After(values, path) => {
                let values = values.iter().cloned().map(operand);
                FirestoreQueryCursor::AfterValue(values.chain([name(path.as_str())]).collect())
            }
            Cursor::Collection(path) => {
                FirestoreQueryCursor::BeforeValue(vec![name(&format!("{path}/{FIRST_ID}"))])
            }
        }
    }

    pub(super) fn encode_write(&self, write: Write) -> pb::Write {
        let name = self.full_name(write.path.as_str());
        let condition = match write.guard {
            Guard::None => None,
            Guard::Exists => Some(ConditionType::Exists(true)),
            Guard::Missing => Some(ConditionType::Exists(false)),
            Guard::UpdatedAt(time) => Some(ConditionType::UpdateTime(proto::encode_time(time))),
        };
        let mut encoded = pb::Write {
            current_document: condition.map(|c| pb::Precondition { condition_type: Some(c) }),
            ..Default::default()
        };
        let fields = match write.op {
            Op::Set(fields) => Some(fields),
            Op::Merge(edits) => Some(encode_edits(edits, &mut encoded)),
            Op::Delete => None,
        };
        encoded.operation = Some(match fields.map(proto::encode_fields) {
            Some(fields) => {
                pb::write::Operation::Update(pb::Document { name, fields, ..Default::default() })
            }
            None => pb::write::Operation::Delete(name),
        });
        encoded
    }
}

/// Puts the mask and the transforms into `write`, and returns the fields to send with them.
fn encode_edits(edits: Edits, write: &mut pb::Write) -> Fields {
    let mut fields = Fields::new();
    let mask = write.update_mask.get_or_insert_default();
    for (field, edit) in edits {
        let transform_type = match edit {
            Edit::Set(value) => {
                field.set(&mut fields, value);
                None
            }
            Edit::Delete => None,
            Edit::ServerTimestamp => {
                Some(TransformType::SetToServerValue(ServerValue::RequestTime.into()))
            }
            Edit::Increment(by) => Some(TransformType::Increment(proto::encode(by))),
            Edit::ArrayUnion(items) => {
                Some(TransformType::AppendMissingElements(proto::encode_items(items)))
            }
            Edit::ArrayRemove(items) => {
                Some(TransformType::RemoveAllFromArray(proto::encode_items(items)))
            }
        };
        let field_path = field.to_string();
        match transform_type {
            Some(_) => write.update_transforms.push(FieldTransform { field_path, transform_type }),
            None => mask.field_paths.push(field_path),
        }
    }
    fields
}

fn selector<S>(
    at: &At,
    time: fn(prost_types::Timestamp) -> S,
    transaction: fn(Vec<u8>) -> S,
) -> Option<S> {
    match at {
        At::Now => None,
        At::Time(at) => Some(time(proto::encode_time(*at))),
        At::Transaction(id) => Some(transaction(id.0.clone())),
    }
}

fn operand(value: Value) -> FirestoreValue {
    FirestoreValue::from(proto::encode(value))
}

fn filter(Filter { field, operator, value }: &Filter) -> FirestoreQueryFilter {
    let (field, is_nan) = (field.to_string(), value.as_double().is_some_and(f64::is_nan));
    let compare = match (operator, value) {
        (Operator::Eq, Value::Null) => return FirestoreQueryFilter::Unary(Unary::IsNull(field)),
        (Operator::Ne, Value::Null) => return FirestoreQueryFilter::Unary(Unary::IsNotNull(field)),
        (Operator::Eq, _) if is_nan => return FirestoreQueryFilter::Unary(Unary::IsNan(field)),
        (Operator::Ne, _) if is_nan => return FirestoreQueryFilter::Unary(Unary::IsNotNan(field)),
        (Operator::Eq, _) => Compare::Equal,
        (Operator::Ne, _) => Compare::NotEqual,
        (Operator::Lt, _) => Compare::LessThan,
        (Operator::Le, _) => Compare::LessThanOrEqual,
        (Operator::Gt, _) => Compare::GreaterThan,
        (Operator::Ge, _) => Compare::GreaterThanOrEqual,
        (Operator::In, _) => Compare::In,
        (Operator::NotIn, _) => Compare::NotIn,
        (Operator::Contains, _) => Compare::ArrayContains,
        (Operator::ContainsAny, _) => Compare::ArrayContainsAny,
    };
    FirestoreQueryFilter::Compare(Some(compare(field, operand(value.clone()))))
}

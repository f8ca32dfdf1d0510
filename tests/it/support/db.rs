//! A terse Firestore client.

use std::net::SocketAddr;

use futures::TryStreamExt;
use gcloud_sdk::google::firestore::v1::{
    self as pb, firestore_client::FirestoreClient, run_aggregation_query_request,
    run_query_request, structured_aggregation_query as aggregating, structured_query,
};
use gcloud_sdk::tonic::transport::Channel;
use gcloud_sdk::tonic::{Code, Request, Status};
use serde_json::{Value, json};

use super::value::{Time, decode_fields, decode_time, encode_fields};
use super::{Doc, PATIENCE};

/// One write of a [`Db::batch`].
#[derive(Clone, Debug)]
pub(crate) enum Op {
    Set(String, Value),
    Merge(String, Value),
    Delete(String),
}

/// One database, accessed as its owner.
#[derive(Clone)]
pub(crate) struct Db {
    pub(super) project: String,
    database: String,
    channel: Channel,
}

impl Db {
    /// The default database of `project`, on the emulator at `address`.
    pub(crate) async fn connect(address: SocketAddr, project: &str) -> Self {
        let endpoint = Channel::from_shared(format!("http://{address}")).unwrap();
        let channel = endpoint.timeout(PATIENCE).connect().await.expect("the emulator listens");
        Self { project: project.to_owned(), database: "(default)".to_owned(), channel }
    }

    /// Another database of the same project.
    pub(crate) fn database(&self, name: &str) -> Self {
        Self { database: name.to_owned(), ..self.clone() }
    }

    /// The full name of the document at `path`.
    pub(crate) fn name(&self, path: &str) -> String {
        format!("{}/documents/{path}", self.root())
    }

    /// A reference value.
    pub(crate) fn reference(&self, path: &str) -> Value {
        json!({"$reference": self.name(path)})
    }

    /// A document created just now that is not stored, for an event.
    pub(crate) fn made_up(&self, path: &str, fields: Value) -> Doc {
        Doc::made_up(self.name(path), fields)
    }

    /// Creates or replaces a document, and returns it as stored.
    pub(crate) async fn set(&self, path: &str, fields: Value) -> Doc {
        self.update(path, &fields, None).await
    }

    /// Sets these top-level fields and keeps the others.
    pub(crate) async fn merge(&self, path: &str, fields: Value) -> Doc {
        self.update(path, &fields, Some(mask(&fields))).await
    }

    /// Returns the commit time.
    pub(crate) async fn delete(&self, path: &str) -> Time {
        self.batch([Op::Delete(path.to_owned())]).await
    }

    /// Commits the writes together, and returns the commit time.
    pub(crate) async fn batch(&self, ops: impl IntoIterator<Item = Op>) -> Time {
        self.commit(ops.into_iter().map(|op| self.write(op)).collect()).await
    }

    /// Commits raw writes, for transforms and preconditions.
    pub(crate) async fn commit(&self, writes: Vec<pb::Write>) -> Time {
        self.try_commit(writes).await.expect("the commit succeeds")
    }

    pub(crate) async fn try_commit(&self, writes: Vec<pb::Write>) -> Result<Time, Status> {
        let request = pb::CommitRequest { database: self.root(), writes, ..Default::default() };
        let response = self.client().commit(as_owner(request)).await?;
        Ok(decode_time(response.into_inner().commit_time.unwrap_or_default()))
    }

    /// Runs a raw query from the root, as of a time or of now.
    pub(crate) async fn try_query(
        &self,
        query: pb::StructuredQuery,
        at: Option<prost_types::Timestamp>,
    ) -> Result<Vec<Doc>, Status> {
        let consistency_selector = at.map(run_query_request::ConsistencySelector::ReadTime);
        let parent = self.split("").0;
        self.run(query, pb::RunQueryRequest { parent, consistency_selector, ..Default::default() })
            .await
    }

    pub(crate) async fn get(&self, path: &str) -> Option<Doc> {
        let request = pb::GetDocumentRequest { name: self.name(path), ..Default::default() };
        match self.client().get_document(as_owner(request)).await {
            Ok(response) => Some(Doc::from_proto(response.into_inner())),
            Err(status) if status.code() == Code::NotFound => None,
            Err(status) => panic!("cannot get {path}: {status}"),
        }
    }

    /// A document's fields, or `null` if there is no document.
    pub(crate) async fn fields(&self, path: &str) -> Value {
        self.get(path).await.map_or(Value::Null, |doc| doc.fields)
    }

    /// The documents of one collection, by name.
    pub(crate) async fn list(&self, collection: &str) -> Vec<Doc> {
        let (parent, id) = self.split(collection);
        self.query(parent, select(id, false)).await
    }

    /// The documents of every collection called `id`, at any depth.
    pub(crate) async fn list_group(&self, id: &str) -> Vec<Doc> {
        self.query(self.split("").0, select(id, true)).await
    }

    /// Every document in the database, bookkeeping included.
    pub(crate) async fn everything(&self) -> Vec<Doc> {
        self.list_group("").await
    }

    /// Firestore's own count of a collection.
    pub(crate) async fn count(&self, collection: &str) -> i64 {
        let count = aggregating::aggregation::Operator::Count(Default::default());
        self.aggregate(collection, count).await.as_i64().unwrap()
    }

    /// Firestore's own sum of a field over a collection.
    pub(crate) async fn sum(&self, collection: &str, field: &str) -> Value {
        use aggregating::aggregation::{Operator, Sum};
        let field = Some(structured_query::FieldReference { field_path: field.to_owned() });
        self.aggregate(collection, Operator::Sum(Sum { field })).await
    }

    /// Firestore's own average of a field over a collection.
    pub(crate) async fn avg(&self, collection: &str, field: &str) -> Value {
        use aggregating::aggregation::{Avg, Operator};
        let field = Some(structured_query::FieldReference { field_path: field.to_owned() });
        self.aggregate(collection, Operator::Avg(Avg { field })).await
    }

    async fn update(&self, path: &str, fields: &Value, mask: Option<pb::DocumentMask>) -> Doc {
        let request = pb::UpdateDocumentRequest {
            document: Some(self.document(path, fields)),
            update_mask: mask,
            ..Default::default()
        };
        let response = self.client().update_document(as_owner(request)).await;
        Doc::from_proto(
            response.unwrap_or_else(|e| panic!("cannot write {path}: {e}")).into_inner(),
        )
    }

    async fn query(&self, parent: String, query: pb::StructuredQuery) -> Vec<Doc> {
        let request = pb::RunQueryRequest { parent, ..Default::default() };
        self.run(query, request).await.expect("the query runs")
    }

    async fn run(
        &self,
        query: pb::StructuredQuery,
        mut request: pb::RunQueryRequest,
    ) -> Result<Vec<Doc>, Status> {
        request.query_type = Some(run_query_request::QueryType::StructuredQuery(query));
        let rows = self.client().run_query(as_owner(request)).await?;
        let rows: Vec<_> = rows.into_inner().try_collect().await?;
        Ok(rows.into_iter().filter_map(|row| row.document).map(Doc::from_proto).collect())
    }

    async fn aggregate(
        &self,
        collection: &str,
        operator: aggregating::aggregation::Operator,
    ) -> Value {
        let (parent, id) = self.split(collection);
        let query = pb::StructuredAggregationQuery {
            aggregations: vec![aggregating::Aggregation {
                alias: "result".to_owned(),
                operator: Some(operator),
            }],
            query_type: Some(aggregating::QueryType::StructuredQuery(select(id, false))),
        };
        let query = run_aggregation_query_request::QueryType::StructuredAggregationQuery(query);
        let request = pb::RunAggregationQueryRequest {
            parent,
            query_type: Some(query),
            ..Default::default()
        };
        let rows = self.client().run_aggregation_query(as_owner(request)).await;
        let rows: Vec<_> = rows.expect("the query runs").into_inner().try_collect().await.unwrap();
        let result = rows.into_iter().find_map(|row| row.result).expect("a result");
        decode_fields(&result.aggregate_fields)["result"].take()
    }

    pub(crate) fn write(&self, op: Op) -> pb::Write {
        use pb::write::Operation::{Delete, Update};
        let (operation, update_mask) = match op {
            Op::Set(path, fields) => (Update(self.document(&path, &fields)), None),
            Op::Merge(path, fields) => (Update(self.document(&path, &fields)), Some(mask(&fields))),
            Op::Delete(path) => (Delete(self.name(&path)), None),
        };
        pb::Write { operation: Some(operation), update_mask, ..Default::default() }
    }

    fn document(&self, path: &str, fields: &Value) -> pb::Document {
        pb::Document { name: self.name(path), fields: encode_fields(fields), ..Default::default() }
    }

    /// The name of a collection's parent, and its ID.
    fn split<'a>(&self, collection: &'a str) -> (String, &'a str) {
        match collection.rsplit_once('/') {
            Some((parent, id)) => (self.name(parent), id),
            None => (format!("{}/documents", self.root()), collection),
        }
    }

    fn root(&self) -> String {
        format!("projects/{}/databases/{}", self.project, self.database)
    }

    fn client(&self) -> FirestoreClient<Channel> {
        FirestoreClient::new(self.channel.clone()).max_decoding_message_size(usize::MAX)
    }
}

fn as_owner<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", "Bearer owner".parse().unwrap());
    request
}

fn select(collection_id: &str, all_descendants: bool) -> pb::StructuredQuery {
    let collection_id = collection_id.to_owned();
    let from = vec![structured_query::CollectionSelector { collection_id, all_descendants }];
    pb::StructuredQuery { from, ..Default::default() }
}

fn mask(fields: &Value) -> pb::DocumentMask {
    let quote = |name: &String| format!("`{}`", name.replace('\\', "\\\\").replace('`', "\\`"));
    let names = fields.as_object().expect("a document is a JSON object").keys();
    pb::DocumentMask { field_paths: names.map(quote).collect() }
}

//! The store on Firestore, or its emulator.

mod credentials;
mod request;
mod status;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use firestore::{FirestoreDb, FirestoreDbOptions};
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use gcloud_sdk::GoogleAuthMiddleware;
use gcloud_sdk::google::firestore::v1 as pb;
use gcloud_sdk::tonic::{Request, Status};
use pb::batch_get_documents_response::Result as Lookup;
use pb::firestore_client::FirestoreClient;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::sync::OnceCell;

use super::{At, Query, Rows, Snapshot, Store, StoreError, StoreResult, TransactionId, Write};
use crate::event::{DocPath, Document};
use crate::value::{Timestamp, proto};

pub(crate) use credentials::Credentials;

type Client = FirestoreClient<GoogleAuthMiddleware>;

#[derive(Clone)]
pub(crate) struct Firestore {
    project: String,
    database: String,
    /// `projects/P/databases/D`
    name: String,
    emulator: Option<String>,
    timeout: Duration,
    /// Connected on first use, so that the service listens at once and outlives an outage.
    connection: Arc<OnceCell<FirestoreDb>>,
}

impl Firestore {
    pub(crate) fn new(
        project: &str,
        database: &str,
        emulator: Option<&str>,
        timeout: Duration,
    ) -> Self {
        Self {
            project: project.to_owned(),
            database: database.to_owned(),
            name: format!("projects/{project}/databases/{database}"),
            emulator: emulator.map(str::to_owned),
            timeout,
            connection: Arc::default(),
        }
    }

    async fn connect(&self) -> StoreResult<FirestoreDb> {
        // Spelt out, or the crate would follow the environment rather than these settings.
        let url = match &self.emulator {
            Some(host) => format!("http://{host}"),
            None => "https://firestore.googleapis.com".to_owned(),
        };
        let options = FirestoreDbOptions::new(self.project.clone())
            .with_database_id(self.database.clone())
            .with_firebase_api_url(url);
        let auth =
            Credentials::new(self.emulator.is_some()).load().await.map_err(StoreError::Setup)?;
        let connected = FirestoreDb::with_options_auth(options, auth).await;
        // The crate's message is a dump of nested errors, with the system's own last.
        connected.map_err(|error| {
            let dump = error.to_string();
            let cause =
                dump.rsplit_once("message: \"").and_then(|(_, rest)| rest.split('"').next());
            self.unreachable(&format!("cannot connect ({})", cause.unwrap_or(&dump)))
        })
    }

    async fn call<T>(&self, rpc: impl AsyncFnOnce(Client) -> Result<T, Status>) -> StoreResult<T> {
        let run = async {
            let connection = self.connection.get_or_try_init(|| self.connect()).await?;
            let client = connection.client().get().max_decoding_message_size(16 << 20);
            rpc(client).await.map_err(|status| self.explain(&status))
        };
        self.in_time(run).await
    }

    async fn in_time<T>(&self, work: impl Future<Output = StoreResult<T>>) -> StoreResult<T> {
        let late = |_| self.unreachable(&format!("no answer in {} s", self.timeout.as_secs()));
        tokio::time::timeout(self.timeout, work).await.map_err(late)?
    }

    /// Routes by database alone: a document's path need not be ASCII, and metadata must.
    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        let encode =
            |text| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string().replace("%2D", "-");
        let params =
            format!("project_id={}&database_id={}", encode(&self.project), encode(&self.database));
        if let Ok(params) = params.parse() {
            request.metadata_mut().insert("x-goog-request-params", params);
        }
        request
    }

    fn full_name(&self, path: &str) -> String {
        [&self.name, "/documents/", path].concat()
    }
}

#[async_trait]
impl Store for Firestore {
    async fn get(&self, paths: &[DocPath], at: &At) -> StoreResult<Snapshot<Option<Document>>> {
        let mut found = HashMap::new();
        let request = self.request(self.get_request(paths, at));
        let read = async |mut client: Client| {
            let mut replies = client.batch_get_documents(request).await?.into_inner();
            let mut time = None;
            while let Some(reply) = replies.message().await? {
                time = reply.read_time.or(time);
                if let Some(Lookup::Found(document)) = reply.result {
                    let document = decode(document)?;
                    found.insert(document.path.clone(), document);
                }
            }
            read_time(time)
        };
        let time = self.call(read).await?;
        let items = paths.iter().map(|path| found.get(path).cloned()).collect();
        Ok(Snapshot { items, time })
    }

    async fn query(&self, query: &Query, at: &At) -> StoreResult<Rows> {
        let request = self.request(self.query_request(query, at)?);
        let open = async |mut client: Client| {
            let mut replies = client.run_query(request).await?.into_inner();
            // Any reply may only report progress, but one with a document, or the last, has the time.
            let mut first = pb::RunQueryResponse::default();
            while first.read_time.is_none()
                && let Some(reply) = replies.message().await?
            {
                first = reply;
            }
            Ok((read_time(first.read_time)?, stream::iter([Ok(first)]).chain(replies)))
        };
        let (time, replies) = self.call(open).await?;
        let documents = replies
            .try_filter_map(|reply| std::future::ready(reply.document.map(decode).transpose()));
        let next = async |(mut documents, store): (BoxStream<'static, _>, Self)| {
            let next = store.in_time(async {
                documents.try_next().await.map_err(|status| store.explain(&status))
            });
            Ok(next.await?.map(|document| (document, (documents, store))))
        };
        Ok(Rows {
            documents: stream::try_unfold((documents.boxed(), self.clone()), next).boxed(),
            time,
        })
    }

    async fn commit(
        &self,
        writes: Vec<Write>,
        transaction: Option<TransactionId>,
    ) -> StoreResult<()> {
        let request = self.request(pb::CommitRequest {
            database: self.name.clone(),
            writes: writes.into_iter().map(|write| self.encode_write(write)).collect(),
            transaction: transaction.map(|id| id.0).unwrap_or_default(),
            ..Default::default()
        });
        self.call(async |mut client| client.commit(request).await.map(drop)).await
    }

    async fn begin(&self) -> StoreResult<TransactionId> {
        let request =
            pb::BeginTransactionRequest { database: self.name.clone(), ..Default::default() };
        let request = self.request(request);
        let reply = self.call(async |mut client| client.begin_transaction(request).await).await?;
        Ok(TransactionId(reply.into_inner().transaction))
    }

    async fn rollback(&self, transaction: TransactionId) -> StoreResult<()> {
        let request = self.request(pb::RollbackRequest {
            database: self.name.clone(),
            transaction: transaction.0,
            ..Default::default()
        });
        self.call(async |mut client| client.rollback(request).await.map(drop)).await
    }
}

fn decode(document: pb::Document) -> Result<Document, Status> {
    let path = document.name.splitn(6, '/').nth(5).unwrap_or_default();
    Ok(Document {
        path: DocPath::parse(path).map_err(Status::data_loss)?,
        fields: proto::decode_fields(document.fields).map_err(Status::data_loss)?,
        create_time: read_time(document.create_time)?,
        update_time: read_time(document.update_time)?,
    })
}

fn read_time(time: Option<prost_types::Timestamp>) -> Result<Timestamp, Status> {
    let time = time.ok_or_else(|| Status::data_loss("a reply has no time"))?;
    proto::decode_time(time).map_err(Status::data_loss)
}

//! What Firestore enforces and its emulator does not. Every proxy of a project applies it.

mod bill;
mod commit;
mod errors;
mod plan;
mod query;

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use gcloud_sdk::google::firestore::v1 as pb;
use gcloud_sdk::tonic::Status;
use prost::Message;

pub(super) use bill::Meter;
pub(crate) use errors::Unusable;
pub(super) use errors::{reword, too_old};
use plan::Plan;

/// Calls at once on one connection to Google's front end. Further ones wait. Firestore's clients
/// have the same limit, and Google documents it for Bigtable:
/// <https://cloud.google.com/bigtable/docs/connection-pools>
pub(super) const STREAMS: u32 = 100;

/// The database as a test has set it up.
pub(crate) struct Settings {
    pub(crate) enterprise: bool,
    pub(crate) unusable: Option<Unusable>,
    /// False while the planned indexes are still being built.
    pub(crate) indexes_built: bool,
    pub(crate) commit_bytes: usize,
    /// For a release that ran on Standard edition alone, which completes an order by itself.
    pub(crate) completes_order: bool,
    /// Queries that the product should never have sent. A test fails if it leaves any here.
    pub(crate) violations: Vec<String>,
    /// As Firestore bills them.
    pub(crate) reads: u64,
    plan: Plan,
}

pub(crate) struct Production(Mutex<Settings>);

impl Default for Production {
    fn default() -> Self {
        Self(Mutex::new(Settings {
            enterprise: false,
            unusable: None,
            indexes_built: true,
            commit_bytes: 10 << 20,
            completes_order: false,
            violations: Vec::new(),
            reads: 0,
            plan: Plan::default(),
        }))
    }
}

impl Production {
    pub(crate) fn settings(&self) -> MutexGuard<'_, Settings> {
        self.0.lock().unwrap()
    }

    /// Adds the indexes that `triggers --json` lists for these rules. As in a deployment, they stay.
    pub(super) fn deploy(&self, config: &str) {
        self.settings().plan.add(config);
    }

    /// The error with which Firestore would refuse this call, if it would.
    pub(super) fn admit(&self, method: &str, message: &[u8]) -> Result<(), Status> {
        let settings = &mut *self.settings();
        if let Some(unusable) = settings.unusable {
            return Err(unusable.status());
        }
        match method {
            "Commit" => commit::check(&pb::CommitRequest::decode(message).unwrap(), settings),
            "BatchGetDocuments" => {
                use pb::batch_get_documents_request::ConsistencySelector::ReadTime;
                match pb::BatchGetDocumentsRequest::decode(message).unwrap().consistency_selector {
                    Some(ReadTime(time)) => look_back(time),
                    _ => Ok(()),
                }
            }
            "RunQuery" => {
                use pb::run_query_request::{ConsistencySelector::ReadTime, QueryType};
                let request = pb::RunQueryRequest::decode(message).unwrap();
                if let Some(ReadTime(time)) = request.consistency_selector {
                    look_back(time)?;
                }
                let QueryType::StructuredQuery(asked) = request.query_type.unwrap();
                query::check_order(&asked, settings)?;
                query::check_index(&request.parent, &asked, settings)
            }
            "RunAggregationQuery" => {
                let request = pb::RunAggregationQueryRequest::decode(message).unwrap();
                let pb::run_aggregation_query_request::QueryType::StructuredAggregationQuery(outer) =
                    request.query_type.unwrap();
                let pb::structured_aggregation_query::QueryType::StructuredQuery(asked) =
                    outer.query_type.unwrap();
                query::check_index(&request.parent, &asked, settings)
            }
            _ => Ok(()),
        }
    }
}

/// A `read_time` is a whole microsecond within the past hour.
/// <https://cloud.google.com/firestore/docs/reference/rpc/google.firestore.v1#runqueryrequest>
fn look_back(time: prost_types::Timestamp) -> Result<(), Status> {
    if time.nanos % 1000 != 0 {
        return Err(Status::invalid_argument(
            "timestamp cannot have more than microseconds precision",
        ));
    }
    match SystemTime::try_from(time).unwrap().elapsed() {
        Ok(age) if age <= Duration::from_secs(3600) => Ok(()),
        Ok(_) => Err(too_old()),
        Err(_) => {
            Err(Status::invalid_argument("The requested 'read_time' cannot be in the future."))
        }
    }
}

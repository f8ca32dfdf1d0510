//! A write that goes the whole way: through Firestore and Eventarc to the service, and back.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use tokio::time::{Instant, sleep};

use super::Engine;
use crate::Result;
use crate::base::env::service_name;
use crate::event::{Change, Kind};
use crate::store::{Db, Edit, Guard, StoreError, Write, bookkeeping};
use crate::value::{FieldPath, Value};

/// The generation of each rule that a service runs, by name.
pub(crate) type Answer = BTreeMap<String, String>;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Canary {
    /// By service, since all that share a database get the event.
    answers: BTreeMap<String, Answer>,
}

impl Engine {
    pub(crate) fn own_answer(&self) -> Answer {
        let routes = self.rules.routes.iter();
        routes.map(|route| (route.name.clone(), route.generation.clone())).collect()
    }

    /// Does nothing unless the change is a new canary.
    pub(crate) async fn answer_canary(&self, change: &Change) -> Result {
        let path = change.path();
        let is_new = change.kind() == Kind::Created && *path == bookkeeping::canary_path(path.id());
        let Some(database) = self.databases.get(&change.database).filter(|_| is_new) else {
            return Ok(());
        };
        let answer = self.own_answer().into_iter().map(|(name, hash)| (name, hash.into()));
        let field = FieldPath::of(["answers".to_owned(), service_name()]);
        let write =
            Write::merge(path.clone(), vec![(field, Edit::Set(Value::Map(answer.collect())))]);
        match database.db.commit(vec![write.only_if(Guard::Exists)]).await {
            // Nobody waits for it any more.
            Err(StoreError::Missing) => Ok(()),
            other => Ok(other?),
        }
    }
}

/// How long `service`, or any if `None`, took to answer. `None` if it had not within `patience`.
pub(crate) async fn send(
    db: &Db,
    service: Option<&str>,
    patience: Duration,
) -> Result<Option<(Duration, Answer)>> {
    let path = bookkeeping::canary_path(&format!("{:032x}", fastrand::u128(..)));
    let fields = bookkeeping::expiring(bookkeeping::record([]), db.now());
    db.commit(vec![Write::set(path.clone(), fields)]).await?;
    let (sent, mut answer) = (Instant::now(), None);
    while answer.is_none() && sent.elapsed() < patience {
        // Each look is billed, so they thin out.
        sleep(Duration::from_millis(50).max(sent.elapsed() / 4).min(Duration::from_secs(2))).await;
        let Some(stored) = db.get(&path).await? else { break };
        let mut answers = bookkeeping::decode::<Canary>(&stored)?.answers.into_iter();
        let found = answers.find(|(name, _)| service.is_none_or(|service| service == name));
        answer = found.map(|(_, rules)| (stored.update_time.since(stored.create_time), rules));
    }
    db.commit(vec![Write::delete(path)]).await?;
    Ok(answer)
}

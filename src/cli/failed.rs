//! `failed list`, `failed replay` and `failed drop`

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::json;

use super::choice::{Choice, SHORT_ID};
use super::output::{self, Format, counted, line};
use super::{Context, Ended, Exit};
use crate::engine::connection::Connection;
use crate::engine::parked::{self, Parked};
use crate::engine::{Delivery, Engine};
use crate::event::{Body, Change};
use crate::http::request;
use crate::rule::job::Job;
use crate::rule::{Outcome, Report};
use crate::store::{Db, Workload};
use crate::{Error, Result};

#[derive(clap::Subcommand)]
pub(super) enum Failed {
    /// List them, oldest first
    List(Choice),
    /// Run them again, and remove those that succeed
    Replay(Choice),
    /// Delete them for good
    Drop {
        #[command(flatten)]
        choice: Choice,
        /// Drop every one
        #[arg(long, conflicts_with = "ids")]
        all: bool,
    },
}

async fn find<'a>(engine: &'a Engine, choice: &Choice) -> Result<Vec<(&'a Db, Parked)>, Exit> {
    let mut all = Vec::new();
    for (_, database) in engine.databases() {
        all.extend(parked::list(&database.db).await?.into_iter().map(|it| (&database.db, it)));
    }
    choice.among(all, engine, ("stored event", "failed list"), |(_, it)| {
        (it.id.clone(), it.rule.as_ref())
    })
}

impl Failed {
    pub(super) async fn run(self, context: Context) -> Ended {
        let (rules, connection) = context.connect().await?;
        let engine = connection.engine(rules, Workload::Command);
        match self {
            Self::List(choice) => list(&find(&engine, &choice).await?, choice.format),
            Self::Replay(choice) => replay_all(&engine, &connection, &choice).await,
            Self::Drop { choice, all: false } if choice.is_all() => Err(Exit::Usage(
                "name the events to drop: IDs from `failed list`, --rule, or --all".into(),
            )),
            Self::Drop { choice, .. } => {
                drop_all(&find(&engine, &choice).await?, choice.format).await
            }
        }
    }
}

fn label(Parked { id, rule, document, .. }: &Parked) -> String {
    let (rule, document) =
        (rule.as_deref().unwrap_or("(unusable)"), document.as_deref().unwrap_or("-"));
    format!("{id:.SHORT_ID$}  {rule}  {document}")
}

fn list(events: &[(&Db, Parked)], format: Format) -> Ended {
    if format.json {
        let entry = |(_, Parked { id, rule, document, reason, parked_at, .. }): &(_, _)| json!({"id": id, "rule": rule, "document": document, "reason": reason, "parkedAt": parked_at.to_string()});
        return output::json(&json!({"events": events.iter().map(entry).collect::<Vec<_>>()}));
    }
    for (_, parked) in events {
        line(format!("{}  {}  {}", label(parked), parked.parked_at, parked.reason));
    }
    line(format!("{} stored.", counted(events.len(), "event")));
    Ok(())
}

async fn drop_all(events: &[(&Db, Parked)], format: Format) -> Ended {
    let mut jobs = HashMap::new();
    for (db, parked) in events {
        if !jobs.contains_key(db.name()) {
            jobs.insert(db.name(), Job::list(db).await?);
        }
        // Nothing else would ever take its job up again.
        if let Some(listed) = jobs[db.name()].iter().find(|it| it.job.id() == parked.id) {
            listed.job.cancel(db).await?;
        }
        parked.remove(db).await?;
    }
    if format.json {
        return output::json(&json!({"dropped": events.len()}));
    }
    line(format!("Dropped {}.", counted(events.len(), "event")));
    Ok(())
}

async fn replay_all(engine: &Arc<Engine>, connection: &Connection, choice: &Choice) -> Ended {
    let (mut results, mut kept) = (Vec::new(), 0);
    for (db, parked) in find(engine, choice).await? {
        let report = replay(engine, connection, db, &parked).await.unwrap_or_else(|error| {
            if error.is_retry() { Outcome::Retry } else { Outcome::Parked }.because(error)
        });
        kept += usize::from(matches!(report.outcome, Outcome::Retry | Outcome::Parked));
        if !choice.format.json {
            line(format!("{}  {}  {}", label(&parked), report.outcome, report.detail));
        }
        let Parked { id, rule, document, .. } = parked;
        results.push(json!({"id": id, "rule": rule, "document": document, "outcome": report.outcome, "detail": report.detail}));
    }
    match choice.format.json {
        true => output::json(&json!({"events": results}))?,
        false => {
            line(format!("{} done, {kept} still stored.", counted(results.len() - kept, "event")))
        }
    }
    if kept == 0 { Ok(()) } else { Err(Exit::Reported(1)) }
}

/// Returns the report that matters most, and removes the event if nothing is left to do for it.
async fn replay(
    engine: &Arc<Engine>,
    connection: &Connection,
    db: &Db,
    parked: &Parked,
) -> Result<Report> {
    let body = parked.body(db).await?;
    let change = match parked.attributes.clone() {
        Some(attributes) => Body::decode(&body).and_then(|body| Change::new(attributes, body)),
        None => {
            request::parse_kept(&parked.headers, &body).and_then(|change| connection.accept(change))
        }
    };
    let rule = parked.rule.as_deref();
    let reports = engine.process(&change.map_err(Error::park)?, Delivery::Replay { rule }).await;
    let worst = reports
        .into_iter()
        .min_by_key(|report| (report.outcome != Outcome::Retry, report.outcome != Outcome::Parked));
    let report = match (worst, rule) {
        (Some(report), _) => report,
        (None, None) => Outcome::Skipped.because("no rule matches"),
        (None, Some(_)) => {
            return Err(Error::park(
                "the rule is gone or no longer matches; restore it, or drop the event",
            ));
        }
    };
    // What an unusable request's rules park is stored anew, under their own names.
    if report.outcome != Outcome::Retry && (report.outcome != Outcome::Parked || rule.is_none()) {
        parked.remove(db).await?;
    }
    Ok(report)
}

//! Rules and handlers in one binary: `cargo run --example blog -- dev`.

use std::process::ExitCode;

use afterwrite::{Created, Event, Query, Result, Service, State, Tx, Update, escape_id};
use serde::Deserialize;

const RULES: &str = r#"
[timestamps.stamps]
source = "posts/{post}"

[counter.comments]
source = "posts/{post}/comments/{id}"
target = "posts/{post}"
field = "commentCount"
"#;

#[derive(Clone)]
struct Site {
    url: &'static str,
}

#[derive(Deserialize)]
struct Comment {
    #[serde(default)]
    mentions: Vec<String>,
}

async fn notify(
    Created(comment): Created<Comment>,
    State(site): State<Site>,
    event: Event,
    tx: Tx,
) -> Result {
    let link = format!("{}/{}", site.url, event.path);
    for uid in &comment.mentions {
        let update = Update::new().increment("unread", 1).array_union("links", [&link]);
        tx.merge(format!("inboxes/{}", escape_id(uid)), update)?;
    }
    Ok(())
}

/// The counter sees these deletes, and does not bring the post back.
async fn clean_up(event: Event, tx: Tx) -> Result {
    let comments = tx.query(Query::collection(format!("{}/comments", event.path))).await?;
    // The event may be late, and the post written anew since.
    let mut old = comments.iter().filter(|comment| comment.create_time() <= event.time);
    old.try_for_each(|comment| tx.delete(comment.path()))
}

#[tokio::main]
async fn main() -> ExitCode {
    Service::new()
        .config_text(RULES)
        .state(Site { url: "https://example.com" })
        .on_created("notify", "posts/{post}/comments/{id}", notify)
        .on_deleted("clean_up", "posts/{post}", clean_up)
        .run()
        .await
}

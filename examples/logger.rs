//! Logs who changed which fields of a user: `cargo run --example logger -- dev`.

use std::process::ExitCode;

use afterwrite::{Auth, Changed, Event, Result, Service};

/// It takes no `Tx`, so it needs no dedup document, and a redelivered event is logged again.
async fn log(event: Event, changed: Changed, auth: Auth) -> Result {
    let (fields, by) = (changed.fields().join(", "), auth.auth_id);
    tracing::info!(by, "{} was {}: {fields}", event.path, event.kind);
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    // No rules, whatever configuration file is in the working folder.
    Service::new().config_text("").on_written("log", "users/{uid}", log).run().await
}

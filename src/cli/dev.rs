//! `dev`

use std::net::{Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::time::Duration;

use super::output::{self, line};
use super::serve::listen;
use super::{Context, Ended, Exit};
use crate::base::env::variable;
use crate::config::Needs;
use crate::dev::{self, Emulator};
use crate::engine::connection::{Connection, DEMO_PROJECT};
use crate::http::{self, Endpoint};
use crate::outside::Reach;
use crate::outside::google::{AUTH_EMULATOR, Permission};
use crate::route::Glob;
use crate::rule::RuleSet;

#[derive(clap::Args)]
pub(super) struct Dev {
    /// The service's port
    #[arg(long, env = "PORT", default_value_t = 8080)]
    port: u16,
    /// The Firestore emulator's port
    #[arg(long, default_value_t = 8181)]
    emulator_port: u16,
    /// Send requests beyond this machine, rather than only showing them. None goes to Google
    #[arg(long)]
    send: bool,
}

impl Dev {
    pub(super) async fn run(self, mut context: Context) -> Ended {
        let local = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let project = context.project.take().or(context.service.project.take());
        let project = project
            .or_else(|| variable("GOOGLE_CLOUD_PROJECT"))
            .unwrap_or_else(|| DEMO_PROJECT.into());
        let compiled = context.compile()?;
        tokio::spawn(watch(compiled.file.name.clone()));
        let rules = compiled.accept().map_err(Exit::Usage)?;
        let listener = listen(local(self.port), "--port")?;
        let reserved = listen(local(self.emulator_port), "--emulator-port")?;
        let (events, firestore) = (listen(local(0), "")?, reserved.local_addr()?);
        let mut connection = Connection::resolve(Some(project), Some(firestore.to_string()))
            .await
            .map_err(Exit::Usage)?;
        if !self.send {
            connection.reach = Reach::Loopback;
        }
        let engine = connection.serving(rules).map_err(Exit::Usage)?;

        let mut stop = pin!(http::stop_signal()?);
        let launch = async {
            dev::check_java().await?;
            let jar = dev::find_or_download().await?;
            drop(reserved);
            Emulator::start(&jar, firestore, Some(events.local_addr()?)).await
        };
        let mut emulator = tokio::select! {
            launched = launch => launched?,
            () = &mut stop => return Ok(()),
        };
        dev::register(firestore, &connection.project, &Needs::of(&engine.rules)).await?;
        let endpoint = Endpoint::start(engine.clone(), connection.clone());
        tokio::spawn(http::serve(events, dev::relay(endpoint.clone()), std::future::pending()));
        // Not fatal: a cold emulator can be slow, and the first event tries again.
        let _ = engine.start().await;
        greet(&engine.rules, &connection.project, listener.local_addr()?, firestore);

        tokio::select! {
            () = http::serve(listener, endpoint.router(), stop) => {}
            error = emulator.ended() => return Err(error.into()),
        }
        emulator.stop().await;
        Ok(())
    }
}

/// The rules are read once, which is easy to forget.
async fn watch(file: String) {
    let mut content = tokio::fs::read(&file).await.ok();
    while content.is_some() {
        tokio::time::sleep(Duration::from_secs(1)).await;
        if let Ok(now) = tokio::fs::read(&file).await
            && content.replace(now.clone()) != Some(now)
        {
            tracing::warn!("{file} has changed; restart `dev` to use it");
        }
    }
}

fn greet(rules: &RuleSet, project: &str, service: SocketAddr, firestore: SocketAddr) {
    let names: Vec<_> = rules.routes.iter().map(|route| route.name.as_str()).collect();
    line(format!("Rules     {}", names.join(", ")));
    line(format!("Service   http://{service}"));
    line(format!("Firestore http://{firestore}"));
    line("");
    line("Point your app, and other commands, at the emulator:");
    line(format!("  export FIRESTORE_EMULATOR_HOST={firestore} GOOGLE_CLOUD_PROJECT={project}"));
    if let Some((database, path)) = sample(rules) {
        let url = format!(
            "'http://{firestore}/v1/projects/{project}/databases/{database}/documents/{path}'"
        );
        line("Write a document, and read it back:");
        line(format!(
            r#"  curl -X PATCH {url} -H 'content-type: application/json' -d '{{"fields": {{"name": {{"stringValue": "Ada"}}}}}}'"#
        ));
        line(format!("  curl {url}"));
    }
    let needs_auth = rules.permissions().iter().any(|it| it.api == Permission::GET_USERS.api);
    if needs_auth && variable(AUTH_EMULATOR).is_none() {
        output::warning(format!(
            "a rule needs the Auth emulator; start it and set {AUTH_EMULATOR}"
        ));
    }
    line("");
    line("Ready. Ctrl-C stops both.");
}

/// A document that some rule watches, with a path that needs no quoting in a shell or a URL.
fn sample(rules: &RuleSet) -> Option<(&str, String)> {
    let listening = rules.routes.iter().filter(|route| !route.footprint.on.is_empty());
    let mut patterns = listening
        .flat_map(|route| route.source.patterns.iter().map(move |pattern| (route, pattern)));
    patterns.find_map(|(route, pattern)| {
        let segment = |glob: &Glob| match glob {
            Glob::Many if pattern.fixed() == 0 => Some("demo/demo".to_owned()),
            Glob::Many => (pattern.fixed() % 2 == 1).then(|| "demo".to_owned()),
            other => Some(other.to_string().replace('*', "demo")),
        };
        let path = pattern.globs().filter_map(segment).collect::<Vec<_>>().join("/");
        let plain = path.chars().all(|c| c.is_ascii_alphanumeric() || "/-_.".contains(c));
        plain.then_some((route.database.as_str(), path))
    })
}

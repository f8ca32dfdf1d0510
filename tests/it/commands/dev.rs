use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use serde_json::json;
use sha2::{Digest, Sha256};
use tokio::net::TcpStream;

use crate::support::{
    App, Db, Op, Output, Service, emulator_jar, eventually, free_address, timestamp,
};

const RULES: &str = include_str!("../../../config/afterwrite.toml");

pub(crate) struct Dev {
    pub(crate) service: Service,
    firestore: SocketAddr,
    pub(crate) db: Db,
}

impl Dev {
    pub(crate) async fn start(app: App) -> Self {
        Self::with(app, &[]).await
    }

    pub(crate) async fn with(app: App, options: &[&str]) -> Self {
        let firestore = free_address();
        let app = app.without_env("GOOGLE_CLOUD_PROJECT");
        let mut service = app
            .listen(&[&["dev", "--emulator-port", &firestore.port().to_string()], options].concat())
            .await;
        eventually("dev to be ready", async || {
            assert!(service.process.exited().is_none(), "{}", service.logs());
            service.logs().contains("Ready.").then_some(())
        })
        .await;
        Self { service, firestore, db: Db::connect(firestore, "demo-afterwrite").await }
    }

    /// Runs shell lines that name the default ports, from the repository's root.
    async fn shell(&self, lines: &str) -> String {
        let lines = lines
            .replace("localhost:8080", &self.service.address.to_string())
            .replace("localhost:8181", &self.firestore.to_string());
        let script = format!("cd '{}'\n{lines}", env!("CARGO_MANIFEST_DIR"));
        App::bare().program("sh", &["-ec"]).run(&[&script]).await.exits(0).stdout
    }

    async fn emulator_ends(&self) {
        eventually("the emulator to end", async || TcpStream::connect(self.firestore).await.err())
            .await;
    }
}

#[tokio::test]
async fn doctor_checks_dev_and_leaves_nothing_behind() {
    let app = App::offline(RULES);
    let dev = Dev::start(app.clone().env("K_SERVICE", "my-service")).await;
    let app = app
        .without_env("GOOGLE_CLOUD_PROJECT")
        .env("FIRESTORE_EMULATOR_HOST", dev.firestore.to_string());
    let before = dev.db.everything().await.len();
    let text = app.run(&["doctor", "--wait", "60"]).await.exits(0).stdout;
    assert!(
        text.contains("a write to (default) was handled in") && text.ends_with("No problems.\n"),
        "{text}"
    );
    assert_eq!(dev.db.everything().await.len(), before);

    let more = format!("{RULES}\n[log.added]\nsource = 'a/*'");
    let text =
        app.file("afterwrite.toml", more).run(&["doctor", "--wait", "60"]).await.exits(1).stdout;
    assert!(
        text.contains("differs from the rules here in added") && text.contains("restart `dev`"),
        "{text}"
    );
}

#[tokio::test]
async fn writes_fire_the_triggers_and_settle_and_no_process_is_left() {
    let app = App::offline(RULES);
    let mut dev = Dev::start(app.clone()).await;
    let printed = dev
        .service
        .logs()
        .lines()
        .filter(|line| line.starts_with("  curl"))
        .collect::<Vec<_>>()
        .join("\n");
    assert!(dev.shell(&printed).await.contains("Ada"));

    let restaurant = dev.db.set("restaurants/a", json!({"name": "A"})).await;
    dev.db.set("restaurants/a/ratings/1", json!({"rating": 5})).await;
    dev.db.set("restaurants/a/ratings/2", json!({"rating": 2})).await;
    dev.db.delete("restaurants/never_written").await;
    let stamp = timestamp(restaurant.create_time);
    let right = json!({"name": "A", "createdAt": stamp, "updatedAt": stamp, "numRatings": 2, "avgRating": 3.5});
    eventually("the derived fields", async || {
        (dev.db.fields("restaurants/a").await == right).then_some(())
    })
    .await;
    eventually("the writes to stop", async || {
        let before = (dev.db.everything().await, dev.service.logs());
        tokio::time::sleep(Duration::from_secs(1)).await;
        (before == (dev.db.everything().await, dev.service.logs())).then_some(())
    })
    .await;
    assert_eq!(dev.db.fields("counters/restaurants").await, json!({"count": 2}));
    let logs = dev.service.logs();
    assert!(
        logs.contains("restaurants/a/ratings/1  ratings  applied  restaurants/a\n")
            && !logs.contains("ERROR"),
        "{logs}"
    );

    app.file("afterwrite.toml", "");
    eventually("a notice of the edit", async || {
        dev.service.logs().contains("restart `dev`").then_some(())
    })
    .await;
    dev.service.terminate().await.exits(0);
    assert!(TcpStream::connect(dev.firestore).await.is_err());
}

#[tokio::test]
async fn the_readme_works_as_printed_and_sigkill_leaves_no_emulator() {
    let mut dev = Dev::start(App::offline(RULES)).await;
    let blocks: Vec<_> = include_str!("../../../README.md")
        .split("```")
        .filter_map(|block| block.strip_prefix("console\n"))
        .collect();
    assert!(!blocks.is_empty());
    for step in blocks.iter().flat_map(|block| block.split("$ ").skip(1)) {
        let end = step.match_indices('\n').find(|(at, _)| !step[..*at].ends_with('\\')).unwrap().0;
        let (command, printed) = step.split_at(end);
        let shown = dev.shell(command).await;
        // Times differ, so the README leaves them out with an ellipsis.
        let mut rest = &*shown.replace([' ', '\n'], "");
        for piece in printed.replace([' ', '\n'], "").split('…') {
            rest = rest.split_once(piece).unwrap_or_else(|| panic!("{command}\n{shown}")).1;
        }
    }
    dev.service.kill();
    dev.emulator_ends().await;
}

#[tokio::test]
async fn an_event_that_fails_is_delivered_again() {
    // Auth is unreachable, so each delivery fails.
    let dev = Dev::start(App::offline("[claims.roles]\nsource = 'claims/{uid}'")).await;
    dev.db.set("claims/ada", json!({"admin": true})).await;
    eventually("a second delivery", async || {
        (dev.service.logs().matches("roles  retry").count() > 1).then_some(())
    })
    .await;
    assert_eq!(dev.db.fields("claims/ada").await, json!({"admin": true}));
}

/// An environment in which `dev` finds Java and a shell, but no jar.
fn without_a_jar() -> App {
    let app = App::offline(RULES)
        .without_env("FIRESTORE_EMULATOR_JAR")
        .without_env("JAVA_HOME")
        .file("bin/.keep", "");
    for tool in ["java", "sh"] {
        let found = std::env::split_paths(&std::env::var_os("PATH").unwrap())
            .map(|dir| dir.join(tool))
            .find(|path| path.exists());
        std::os::unix::fs::symlink(found.unwrap(), app.dir().join("bin").join(tool)).unwrap();
    }
    let dir = app.dir().to_owned();
    // A closed port, unless a test names a server.
    app.env("PATH", dir.join("bin"))
        .env("HOME", dir)
        .env("AFTERWRITE_EMULATOR_URL", format!("http://{}/", free_address()))
}

async fn dev_fails(app: &App) -> Output {
    app.run(&["dev", "--port", "0", "--emulator-port", "0"]).await.exits(1)
}

#[tokio::test]
async fn a_missing_jar_is_downloaded_and_kept_only_if_its_checksum_is_right() {
    let jar = axum::body::Bytes::from(std::fs::read(emulator_jar().unwrap()).unwrap());
    let checksum = hex::encode(Sha256::digest(&jar));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/emulator.jar", listener.local_addr().unwrap());
    let server = axum::Router::new().fallback(move || std::future::ready(jar.clone()));
    let server = tokio::spawn(axum::serve(listener, server).into_future());

    let app = without_a_jar();
    assert!(dev_fails(&app).await.stderr.contains("gcloud components install"));
    let app = app.env("AFTERWRITE_EMULATOR_URL", url);
    assert!(dev_fails(&app).await.stderr.contains(&format!("checksum is {checksum}")));
    let cache = app.dir().join(".cache/afterwrite");
    assert_eq!(cache.read_dir().unwrap().count(), 0);

    let app = app.env("AFTERWRITE_EMULATOR_SHA256", checksum);
    assert!(Dev::start(app.clone()).await.service.logs().contains("Downloading"));
    server.abort();
    assert!(!Dev::start(app).await.service.logs().contains("Downloading"));
}

#[tokio::test]
async fn a_busy_port_a_broken_jar_or_missing_java_says_what_to_do() {
    let busy = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = busy.local_addr().unwrap().port().to_string();
    for (taken, free) in [("--port", "--emulator-port"), ("--emulator-port", "--port")] {
        let output = App::offline(RULES).run(&["dev", taken, &port, free, "0"]).await.exits(1);
        assert!(
            output.stderr.contains(&format!("port {port} is in use"))
                && output.stderr.contains(taken),
            "{output:?}"
        );
    }
    let app = without_a_jar()
        .file(".cache/firebase/emulators/cloud-firestore-emulator-v1.0.0.jar", "broken");
    assert!(dev_fails(&app).await.stderr.contains("the Firestore emulator stopped"));
    assert!(
        dev_fails(&app.clone().env("FIRESTORE_EMULATOR_JAR", "none.jar"))
            .await
            .stderr
            .contains("names no file")
    );
    assert!(dev_fails(&app.env("PATH", "")).await.stderr.contains("install Java"));
}

#[tokio::test]
async fn a_job_finishes_on_the_triggers_that_dev_registers() {
    let rules = r#"
        [derive.author]
        source = "posts/{post}"
        read.author = "users/{doc.by}"
        set.n = "read.author.data.n"

        [delete.posts]
        source = "users/{uid}"
        each = { from = "posts/*", equals.by = "params.uid" }
    "#;
    let Dev { db, service, .. } = Dev::start(App::offline(rules)).await;
    db.batch((0..600).map(|n| Op::Set(format!("posts/{n}"), json!({"by": "ann"})))).await;
    db.set("users/ann", json!({"n": 1})).await;
    eventually("the name on each post", async || (db.sum("posts", "n").await == 600).then_some(()))
        .await;
    db.delete("users/ann").await;
    eventually("the posts and the jobs to go", async || {
        (db.count("posts").await == 0 && db.list_group("_afterwrite_jobs").await.is_empty())
            .then_some(())
    })
    .await;
    let said =
        async || service.logs().contains("users/ann  posts  applied  600 items").then_some(());
    eventually("the job's last turn in the log", said).await;
}

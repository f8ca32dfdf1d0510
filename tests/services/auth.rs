//! The Firebase Auth emulator from `firebase-tools`.

use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::{Http, PATIENCE, Process, free_address};

const START: &str = "require('firebase-tools/lib/emulator/auth/server').createApp('demo-claims')\
                     .then(app => app.listen(+process.argv[1], '127.0.0.1'))";

/// One project's users, on an emulator that all tests share.
pub(crate) struct Auth {
    pub(crate) address: SocketAddr,
    project: String,
}

impl Auth {
    pub(crate) fn of(project: &str) -> Self {
        static SHARED: LazyLock<Result<(SocketAddr, Process), String>> = LazyLock::new(start);
        let (address, _) = SHARED.as_ref().unwrap_or_else(|error| panic!("{error}"));
        Self { address: *address, project: project.to_owned() }
    }

    pub(crate) async fn add_user(&self, uid: &str) {
        self.call("accounts", json!({"localId": uid})).await;
    }

    pub(crate) async fn delete_user(&self, uid: &str) {
        self.call("accounts:delete", json!({"localId": uid})).await;
    }

    /// A user's custom claims, or `null` if none were ever set.
    pub(crate) async fn claims(&self, uid: &str) -> Value {
        let found = self.call("accounts:lookup", json!({"localId": [uid]})).await;
        assert_eq!(found["users"][0]["localId"], uid);
        let text = found["users"][0]["customAttributes"].as_str().unwrap_or("null");
        serde_json::from_str(text).unwrap()
    }

    pub(crate) async fn set_claims(&self, uid: &str, claims: Value) {
        self.call(
            "accounts:update",
            json!({"localId": uid, "customAttributes": claims.to_string()}),
        )
        .await;
    }

    async fn call(&self, method: &str, body: Value) -> Value {
        let path = format!("/identitytoolkit.googleapis.com/v1/projects/{}/{method}", self.project);
        let headers = [("authorization", "Bearer owner"), ("content-type", "application/json")];
        let reply = Http::new(self.address).post_raw(&path, &headers, body.to_string()).await;
        assert_eq!(reply.status, 200, "{method}: {}", reply.text);
        reply.json()
    }
}

fn start() -> Result<(SocketAddr, Process), String> {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/claims");
    if !dir.join("node_modules/firebase-tools").is_dir() {
        return Err("the Auth emulator is not installed: run `npm ci` in tests/claims".into());
    }
    let address = free_address();
    let port = address.port().to_string();
    let mut process =
        Process::spawn(Command::new("node").args(["-e", START, &port]).current_dir(dir));
    let start = Instant::now();
    while TcpStream::connect(address).is_err() {
        if process.exited().is_some() || start.elapsed() > PATIENCE {
            return Err("the Auth emulator did not start".into());
        }
        thread::sleep(Duration::from_millis(25));
    }
    Ok((address, process))
}

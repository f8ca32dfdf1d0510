//! The Firebase Auth emulator from `firebase-tools`.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::support::{Http, free_address};
use crate::{Server, packages, serve};

const START: &str = "require('firebase-tools/lib/emulator/auth/server').createApp('demo-claims')\
                     .then(app => app.listen(+process.argv[1], '127.0.0.1'))";

/// One project's users, on an emulator that all tests share.
pub(crate) struct Auth {
    pub(crate) address: SocketAddr,
    project: String,
}

impl Auth {
    pub(crate) fn of(project: &str) -> Self {
        static SHARED: LazyLock<Server> = LazyLock::new(start);
        Self { address: SHARED.address, project: project.to_owned() }
    }

    pub(crate) async fn add_user(&self, uid: &str) {
        self.add(json!({"localId": uid})).await;
    }

    pub(crate) async fn add(&self, user: Value) {
        self.call("accounts", user).await;
    }

    pub(crate) async fn user(&self, uid: &str) -> Value {
        self.call("accounts:lookup", json!({"localId": [uid]})).await["users"][0].take()
    }

    pub(crate) async fn delete_user(&self, uid: &str) {
        self.call("accounts:delete", json!({"localId": uid})).await;
    }

    /// A user's custom claims, or `null` if none were ever set.
    pub(crate) async fn claims(&self, uid: &str) -> Value {
        let user = self.user(uid).await;
        assert_eq!(user["localId"], uid);
        let text = user["customAttributes"].as_str().unwrap_or("null");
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

fn start() -> Server {
    let address = free_address();
    let port = address.port().to_string();
    serve(Command::new("node").args(["-e", START, &port]).current_dir(packages()), address)
}

//! Setting a user's custom claims in Firebase Auth.

use std::time::Duration;

use serde_json::{Value as Json, json};
use tokio::sync::OnceCell;

use crate::base::error::with_causes;
use crate::store::{Credentials, Token};
use crate::{Error, Result};

const SERVICE: &str = "identitytoolkit.googleapis.com";

/// The default has nowhere to call.
#[derive(Default)]
pub(crate) struct Auth {
    url: Option<String>,
    emulated: bool,
    credentials: Credentials,
    client: OnceCell<reqwest::Client>,
}

impl Auth {
    pub(crate) fn new(project: &str, emulator: Option<&str>) -> Self {
        let origin = emulator.map_or_else(
            || format!("https://{SERVICE}"),
            |host| format!("http://{host}/{SERVICE}"),
        );
        Self {
            url: Some(format!("{origin}/v1/projects/{project}/accounts:update")),
            emulated: emulator.is_some(),
            credentials: Credentials::new(emulator.map(|_| Token::owner())),
            client: OnceCell::new(),
        }
    }

    /// Replaces all of a user's claims. False if there is no such user.
    pub(crate) async fn set_claims(&self, uid: &str, claims: &str) -> Result<bool> {
        let url = self.url.as_ref().ok_or_else(|| {
            Error::retry("Firestore is emulated, so real users are left alone; start the Auth emulator and set FIREBASE_AUTH_EMULATOR_HOST")
        })?;
        let client = self.client.get_or_try_init(async || {
            let builder = reqwest::Client::builder().timeout(Duration::from_secs(4));
            if self.emulated { builder.no_proxy().tls_certs_only([]) } else { builder }.build()
        });
        let headers = self.credentials.headers().await.map_err(Error::retry)?;
        let request = client.await?.post(url).headers((*headers).clone());
        let reply = request.json(&json!({"localId": uid, "customAttributes": claims})).send().await;
        let reply = reply.map_err(|e| {
            Error::transient(format!("Firebase Auth is unreachable: {}", with_causes(&e)))
        })?;
        let status = reply.status().as_u16();
        if status == 401 {
            self.credentials.forget();
        }
        let body: Json = reply.json().await.unwrap_or_default();
        let cause = body["error"]["message"].as_str().unwrap_or_default();
        match (status, cause.split(' ').next().unwrap_or_default()) {
            (200, _) => Ok(true),
            (400, "USER_NOT_FOUND") => Ok(false),
            (
                400,
                "CLAIMS_TOO_LARGE" | "INVALID_CLAIMS" | "FORBIDDEN_CLAIM" | "INVALID_LOCAL_ID",
            ) => Err(Error::park(format!("Firebase Auth refused the claims: {cause}"))),
            (429 | 500.., _) => {
                Err(Error::transient(format!("Firebase Auth answered {status} {cause}")))
            }
            _ => Err(Error::retry(format!(
                "Firebase Auth answered {status} {cause}; enable {SERVICE} and grant this account roles/firebaseauth.admin"
            ))),
        }
    }
}

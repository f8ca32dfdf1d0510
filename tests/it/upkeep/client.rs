//! Firestore as a client SDK sees it: through security rules.

use axum::http::{HeaderMap, Method, header};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Map, Value, json};

use crate::support::{Http, Project, Reply};

pub(super) async fn load_rules(project: &Project, rules: &str) {
    let path = format!("/emulator/v1/projects/{}:securityRules", project.id);
    let body = json!({"rules": {"files": [{"name": "firestore.rules", "content": rules}]}});
    let reply = Client::signed_out(project).send(Method::PUT, &path, Some(body)).await;
    assert_eq!(reply.status, 200, "{}", reply.text);
}

/// Each request returns whether the rules allowed it. Fields are integers.
pub(super) struct Client {
    http: Http,
    documents: String,
    headers: HeaderMap,
}

impl Client {
    pub(super) fn signed_out(project: &Project) -> Self {
        Self {
            http: Http::new(project.emulator.address),
            documents: format!("/v1/{}", project.name("")),
            headers: HeaderMap::from_iter([(
                header::CONTENT_TYPE,
                "application/json".parse().unwrap(),
            )]),
        }
    }

    /// The emulator takes an unsigned token as a user.
    pub(super) fn signed_in(project: &Project, uid: &str) -> Self {
        let parts = [json!({"alg": "none", "typ": "JWT"}), json!({"sub": uid, "user_id": uid})];
        let [head, claims] = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
        let mut client = Self::signed_out(project);
        let bearer = format!("Bearer {head}.{claims}.");
        client.headers.insert(header::AUTHORIZATION, bearer.parse().unwrap());
        client
    }

    /// Gets a document that exists, or lists a collection.
    pub(super) async fn read(&self, path: &str) -> bool {
        self.allowed(Method::GET, path, None).await
    }

    pub(super) async fn set(&self, path: &str, fields: &[(&str, i64)]) -> bool {
        self.allowed(Method::PATCH, path, Some(document(fields))).await
    }

    /// Sets or removes one field, and keeps the others.
    pub(super) async fn update(&self, path: &str, field: &str, value: Option<i64>) -> bool {
        let body = document(value.map(|value| (field, value)).as_slice());
        let path = format!("{path}?updateMask.fieldPaths={field}");
        self.allowed(Method::PATCH, &path, Some(body)).await
    }

    pub(super) async fn delete(&self, path: &str) -> bool {
        self.allowed(Method::DELETE, path, None).await
    }

    async fn allowed(&self, method: Method, path: &str, body: Option<Value>) -> bool {
        let reply = self.send(method, &format!("{}{path}", self.documents), body).await;
        assert!(matches!(reply.status, 200 | 403), "{path}: {reply:?}");
        reply.status == 200
    }

    async fn send(&self, method: Method, path: &str, body: Option<Value>) -> Reply {
        let body = body.map(|body| body.to_string()).unwrap_or_default();
        self.http.send(method, path, self.headers.clone(), body.into()).await.expect("a reply")
    }
}

fn document(fields: &[(&str, i64)]) -> Value {
    let field = |&(name, n): &(&str, i64)| (name.into(), json!({"integerValue": n.to_string()}));
    json!({"fields": Map::from_iter(fields.iter().map(field))})
}

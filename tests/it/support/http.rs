//! A plain HTTP client for loopback.

use std::collections::BTreeSet;
use std::error::Error;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Mutex;
use std::time::Duration;

use axum::body::Bytes;
use axum::http::{HeaderMap, Method, Request};
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use serde_json::Value;

use super::{Event, PATIENCE};

/// Why a request got no reply at all.
pub(crate) type NoReply = Box<dyn Error + Send + Sync>;

/// A loopback address that nothing listens on, and that is handed out only once.
pub(crate) fn free_address() -> SocketAddr {
    static TAKEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    // Below the ephemeral range, so that no outgoing connection takes it meanwhile.
    (0..1000)
        .map(|_| SocketAddr::from((Ipv4Addr::LOCALHOST, fastrand::u16(12_000..32_000))))
        .find(|at| TAKEN.lock().unwrap().insert(at.port()) && TcpListener::bind(at).is_ok())
        .expect("a free port")
}

/// A pool of connections to one address. Clones share it.
#[derive(Clone)]
pub(crate) struct Http {
    address: SocketAddr,
    client: Client<HttpConnector, Full<Bytes>>,
}

impl Http {
    /// Speaks HTTP/1.1.
    pub(crate) fn new(address: SocketAddr) -> Self {
        Self::build(address, false)
    }

    /// Speaks HTTP/2 without TLS, on one connection.
    pub(crate) fn h2c(address: SocketAddr) -> Self {
        Self::build(address, true)
    }

    fn build(address: SocketAddr, h2c: bool) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let client = Client::builder(TokioExecutor::new())
            .http2_only(h2c)
            // Sooner than a server closes an idle connection, which would race with reuse.
            .pool_idle_timeout(Duration::from_secs(2))
            .build(connector);
        Self { address, client }
    }

    pub(crate) async fn send(
        &self,
        method: Method,
        path: &str,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Reply, NoReply> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address))
            .body(Full::new(body))?;
        *request.headers_mut() = headers;
        let exchange = async {
            let (head, body) = self.client.request(request).await?.into_parts();
            let body = body.collect().await?.to_bytes();
            Ok(Reply {
                status: head.status.as_u16(),
                text: String::from_utf8_lossy(&body).into_owned(),
            })
        };
        tokio::time::timeout(PATIENCE, exchange).await?
    }

    /// Posts an event once. Fails if the connection does.
    pub(crate) async fn try_post(&self, event: &Event) -> Result<Reply, NoReply> {
        self.send(Method::POST, &event.uri, event.headers.clone(), event.body.clone()).await
    }

    pub(crate) async fn get(&self, path: &str) -> Reply {
        let reply = self.send(Method::GET, path, HeaderMap::new(), Bytes::new()).await;
        reply.unwrap_or_else(|error| panic!("GET {path}: {error:?}"))
    }

    /// Posts exactly these headers and this body.
    pub(crate) async fn post_raw(
        &self,
        path: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> Reply {
        let headers = headers
            .iter()
            .map(|(name, value)| (name.parse().unwrap(), value.as_bytes().try_into().unwrap()))
            .collect();
        let reply = self.send(Method::POST, path, headers, body.into()).await;
        reply.unwrap_or_else(|error| panic!("POST {path}: {error:?}"))
    }
}

/// A status and a body.
#[derive(Clone, Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) text: String,
}

impl Reply {
    /// Whether Eventarc would stop delivering the event.
    pub(crate) fn acknowledged(&self) -> bool {
        matches!(self.status, 200 | 201 | 202 | 204)
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// The outcome of each result, in order.
    #[track_caller]
    pub(crate) fn outcomes(&self) -> Vec<String> {
        self.results().iter().map(|result| text(result, "outcome")).collect()
    }

    /// The outcome for `rule`, which must have a result.
    #[track_caller]
    pub(crate) fn outcome(&self, rule: &str) -> String {
        text(&self.result(rule), "outcome")
    }

    /// The detail for `rule`, which must have a result.
    #[track_caller]
    pub(crate) fn detail(&self, rule: &str) -> String {
        text(&self.result(rule), "detail")
    }

    #[track_caller]
    fn results(&self) -> Vec<Value> {
        self.json()["results"].as_array().cloned().unwrap_or_default()
    }

    #[track_caller]
    fn result(&self, rule: &str) -> Value {
        let result = self.results().into_iter().find(|result| result["rule"] == rule);
        result.unwrap_or_else(|| panic!("no result for {rule}: {self:?}"))
    }
}

fn text(result: &Value, key: &str) -> String {
    result[key].as_str().unwrap_or_default().to_owned()
}

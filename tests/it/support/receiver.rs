//! A server on loopback that stands in for whatever a rule calls, and keeps what it gets.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderMap, Method, Response, Uri};
use axum::serve::ListenerExt;
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

#[derive(Clone, Debug)]
pub(crate) struct Received {
    pub(crate) method: Method,
    /// The path and the query, as they came.
    pub(crate) target: String,
    pub(crate) headers: HeaderMap,
    pub(crate) body: String,
    pub(crate) at: Instant,
    /// What it was answered.
    pub(crate) status: u16,
}

impl Received {
    /// Null if it is none.
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_default()
    }

    /// Empty if there is none.
    pub(crate) fn header(&self, name: &str) -> String {
        self.headers
            .get(name)
            .map(|it| String::from_utf8_lossy(it.as_bytes()).into())
            .unwrap_or_default()
    }
}

#[derive(Clone)]
pub(crate) struct Answer {
    status: u16,
    headers: Vec<(&'static str, String)>,
    body: String,
    delay: Duration,
}

impl Answer {
    pub(crate) fn new(status: u16, body: impl ToString) -> Self {
        Self { status, headers: Vec::new(), body: body.to_string(), delay: Duration::ZERO }
    }

    pub(crate) fn ok() -> Self {
        Self::new(200, "{}")
    }

    /// None within any timeout.
    pub(crate) fn never() -> Self {
        Self::new(599, "").after(Duration::from_secs(3600))
    }

    pub(crate) fn after(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    pub(crate) fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }
}

struct State {
    answer: Box<dyn FnMut(&Received) -> Answer + Send>,
    received: Vec<Received>,
    open: usize,
    most_open: usize,
}

pub(crate) struct Receiver {
    pub(crate) address: SocketAddr,
    state: Arc<Mutex<State>>,
    server: JoinHandle<std::io::Result<()>>,
}

impl Receiver {
    /// Answers 200 until it is told otherwise.
    pub(crate) async fn start() -> Self {
        Self::at(([127, 0, 0, 1], 0).into()).await
    }

    pub(crate) async fn at(address: SocketAddr) -> Self {
        let answer = Box::new(|_: &Received| Answer::ok());
        let state =
            Arc::new(Mutex::new(State { answer, received: Vec::new(), open: 0, most_open: 0 }));
        let shared = state.clone();
        let receive = async move |method: Method, uri: Uri, headers: HeaderMap, body: String| {
            let (target, at) = (uri.to_string(), Instant::now());
            let answer = shared.lock().unwrap().take_in(Received {
                method,
                target,
                headers,
                body,
                at,
                status: 0,
            });
            tokio::time::sleep(answer.delay).await;
            shared.lock().unwrap().open -= 1;
            let reply = Response::builder().status(answer.status);
            let reply =
                answer.headers.iter().fold(reply, |it, (name, value)| it.header(*name, value));
            reply.body(answer.body).unwrap()
        };
        let router = Router::new().fallback(receive).layer(DefaultBodyLimit::disable());
        let listener = TcpListener::bind(address).await.unwrap();
        let address = listener.local_addr().unwrap();
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        Self { address, state, server: tokio::spawn(axum::serve(listener, router).into_future()) }
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub(crate) fn answer(&self, answer: impl FnMut(&Received) -> Answer + Send + 'static) {
        self.state.lock().unwrap().answer = Box::new(answer);
    }

    /// What has come since the last call, in order.
    pub(crate) fn take(&self) -> Vec<Received> {
        std::mem::take(&mut self.state.lock().unwrap().received)
    }

    /// Like [`Self::take`], where there must be `N`.
    #[track_caller]
    pub(crate) fn only<const N: usize>(&self) -> [Received; N] {
        self.take().try_into().expect("another number of requests")
    }

    pub(crate) fn count(&self) -> usize {
        self.state.lock().unwrap().received.len()
    }

    /// The most that were unanswered at once.
    pub(crate) fn most_open(&self) -> usize {
        self.state.lock().unwrap().most_open
    }
}

impl State {
    fn take_in(&mut self, request: Received) -> Answer {
        let answer = (self.answer)(&request);
        self.received.push(Received { status: answer.status, ..request });
        self.open += 1;
        self.most_open = self.most_open.max(self.open);
        answer
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.server.abort();
    }
}

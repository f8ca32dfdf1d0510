//! Receives the emulator's trigger deliveries, and sorts them by project.

use std::collections::HashMap;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::thread;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::HeaderMap;
use axum::routing::post;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::oneshot;

type Inboxes = Arc<Mutex<HashMap<String, UnboundedSender<Delivery>>>>;

/// A request as the emulator sent it.
pub(super) type Delivery = (HeaderMap, Bytes);

/// Acknowledges at once, since the emulator delivers one event at a time.
pub(super) struct Collector {
    pub(super) address: SocketAddr,
    inboxes: Inboxes,
    _stop_on_drop: oneshot::Sender<()>,
}

impl Collector {
    /// Runs on a thread of its own, since it outlives any one test's runtime.
    pub(super) fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap();
        let inboxes = Inboxes::default();
        let router = Router::new()
            .route("/functions/projects/{project}/triggers/{trigger}", post(receive))
            .layer(DefaultBodyLimit::disable())
            .with_state(inboxes.clone());
        let (_stop_on_drop, stopped) = oneshot::channel();
        thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.unwrap().block_on(async {
                let listener = tokio::net::TcpListener::from_std(listener).unwrap();
                tokio::spawn(axum::serve(listener, router).into_future());
                let _ = stopped.await;
            });
        });
        Self { address, inboxes, _stop_on_drop }
    }

    pub(super) fn subscribe(&self, project: &str) -> UnboundedReceiver<Delivery> {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.inboxes.lock().unwrap().insert(project.to_owned(), sender);
        receiver
    }
}

async fn receive(
    State(inboxes): State<Inboxes>,
    Path((project, _trigger)): Path<(String, String)>,
    headers: HeaderMap,
    body: Bytes,
) {
    if let Some(inbox) = inboxes.lock().unwrap().get(&project) {
        let _ = inbox.send((headers, body));
    }
}

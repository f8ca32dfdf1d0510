//! A running instance of the service.

use std::net::SocketAddr;
use std::ops::Deref;
use std::time::{Duration, Instant};

use futures::future::join_all;
use serde_json::Value;
use tokio::net::TcpStream;

use super::{Event, Http, Metrics, Output, PATIENCE, Reply, Running, eventually};

/// Killed on drop. Dereferences to an HTTP/1.1 client for it.
pub(crate) struct Service {
    pub(crate) address: SocketAddr,
    pub(crate) process: Running,
    http: Http,
}

impl Service {
    /// Waits until `process` accepts connections at `address`.
    pub(crate) async fn once_listening(mut process: Running, address: SocketAddr) -> Self {
        eventually("the service to listen", async || {
            if let Some(status) = process.exited() {
                panic!("the service ended, {status}:\n{}{}", process.stdout(), process.stderr());
            }
            TcpStream::connect(address).await.ok()
        })
        .await;
        Self { address, process, http: Http::new(address) }
    }

    /// Posts an event once.
    pub(crate) async fn post(&self, event: &Event) -> Reply {
        let reply = self.try_post(event).await;
        reply.unwrap_or_else(|error| panic!("no reply to the {event:?}: {error:?}"))
    }

    /// Posts an event until it is acknowledged. Only a 503 is tried again.
    pub(crate) async fn deliver(&self, event: &Event) -> Reply {
        let start = Instant::now();
        loop {
            let reply = self.post(event).await;
            if reply.acknowledged() {
                return reply;
            }
            let again = reply.status == 503 && start.elapsed() < PATIENCE;
            assert!(again, "the {event:?} is refused: {reply:?}");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Delivers all the events at the same moment. Replies are in their order.
    pub(crate) async fn deliver_all(&self, events: &[Event]) -> Vec<Reply> {
        join_all(events.iter().map(|event| self.deliver(event))).await
    }

    pub(crate) async fn metrics(&self) -> Metrics {
        Metrics { text: self.get("/metrics").await.text }
    }

    /// Everything printed so far.
    pub(crate) fn logs(&self) -> String {
        self.process.stdout() + &self.process.stderr()
    }

    /// The complete lines of standard output, each of which must be JSON.
    pub(crate) fn log_entries(&self) -> Vec<Value> {
        let stdout = self.process.stdout();
        let lines = stdout.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let parse =
            |line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"));
        lines.map(parse).collect()
    }

    /// Sends SIGKILL.
    pub(crate) fn kill(&mut self) {
        self.process.kill();
    }

    /// Sends SIGTERM and waits for the end.
    pub(crate) async fn terminate(&mut self) -> Output {
        self.process.signal("TERM");
        self.process.finish().await
    }
}

impl Deref for Service {
    type Target = Http;

    fn deref(&self) -> &Http {
        &self.http
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = self.logs();
            let lines: Vec<_> = logs.lines().collect();
            eprintln!("--- last lines from the service at {}", self.address);
            for line in &lines[lines.len().saturating_sub(15)..] {
                eprintln!("{line:.500}");
            }
        }
    }
}

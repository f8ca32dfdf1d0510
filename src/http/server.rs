//! Connections: HTTP/1.1 and h2c on one port, slow clients, and a graceful stop.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

/// The time that a connection has to send a request's headers.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEADER_BYTES: u32 = 64 << 10;
const MAX_CONNECTIONS: usize = 4096;
/// Longer than any event takes, and inside the 10 s that Cloud Run allows.
const DRAIN: Duration = Duration::from_secs(9);

/// Serves until `stop`, and then until the requests in flight have their replies.
pub(crate) async fn serve(listener: TcpListener, router: Router, stop: impl Future<Output = ()>) {
    let (graceful, places) = (GracefulShutdown::new(), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    let accept = async {
        while let Ok(place) = places.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, _)) => {
                    let connection = connection(stream, router.clone(), graceful.watcher());
                    tokio::spawn(async move { (connection.await, drop(place)) });
                }
                Err(error) => {
                    // Mostly a lack of file descriptors, which passes as connections close.
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    };
    tokio::select! {
        () = accept => {}
        () = stop => {}
    }
    drop(listener);
    if timeout(DRAIN, graceful.shutdown()).await.is_err() {
        tracing::warn!("stopping with connections still open");
    }
}

async fn connection(stream: TcpStream, router: Router, watcher: Watcher) {
    let _ = stream.set_nodelay(true);
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES as usize);
    // More streams than events are admitted, so that the excess is answered and not queued.
    builder.http2().max_concurrent_streams(4096).max_header_list_size(MAX_HEADER_BYTES);
    let (router, used) = (TowerToHyperService::new(router), AtomicBool::new(false));
    let service = service_fn(|request| {
        used.store(true, Ordering::Relaxed);
        router.call(request)
    });
    let mut serving = pin!(watcher.watch(builder.serve_connection(TokioIo::new(stream), service)));
    // hyper's own timeout covers neither HTTP/2 nor a client that never shows its protocol.
    if timeout(HEADER_TIMEOUT, &mut serving).await.is_err() && used.load(Ordering::Relaxed) {
        let _ = serving.await;
    }
}

/// Listens from now on for SIGTERM and Ctrl-C.
#[cfg(unix)]
pub(crate) fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
pub(crate) fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}

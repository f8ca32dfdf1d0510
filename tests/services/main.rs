//! Rules that call outside Firestore, against the real servers and clients that run on loopback.
//! Those need installing, so plain `cargo test` leaves this out; `.ci/services` does both.

mod auth;
mod claims;
mod clients;
mod meilisearch;
mod recipes;
#[path = "../it/support/mod.rs"]
mod support;

use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use support::{PATIENCE, Process};

/// Ends when dropped.
struct Server {
    address: SocketAddr,
    _process: Process,
}

/// Starts `command`, and waits until it listens.
fn serve(command: &mut Command, address: SocketAddr) -> Server {
    let mut process = Process::spawn(command.stdout(Stdio::null()).stderr(Stdio::null()));
    let start = Instant::now();
    while TcpStream::connect(address).is_err() {
        assert!(
            process.exited().is_none() && start.elapsed() < PATIENCE,
            "{command:?} did not start"
        );
        thread::sleep(Duration::from_millis(25));
    }
    Server { address, _process: process }
}

/// The folder whose npm packages the tests use.
fn packages() -> PathBuf {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/services");
    assert!(dir.join("node_modules/firebase-tools").is_dir(), "run `npm ci` in tests/services");
    dir
}

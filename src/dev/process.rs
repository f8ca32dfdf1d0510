//! The emulator as a child process that cannot outlive this one.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::base::env::variable;
use crate::base::sync::lock;
use crate::{Error, Result};

const MAIN_CLASS: &str = "com.google.cloud.datastore.emulator.firestore.CloudFirestore";
const START_TIMEOUT: Duration = Duration::from_secs(120);
const KEPT_LINES: usize = 12;
const INSTALL_JAVA: &str = "install Java 21 or later, and put `java` on PATH or set JAVA_HOME";

pub(crate) struct Emulator {
    // First, so that it is gone before the emulator's process ID can be reused.
    watchdog: Option<Child>,
    child: Child,
    last_lines: Arc<Mutex<VecDeque<String>>>,
    reader: JoinHandle<()>,
}

fn java() -> Command {
    let at_home = variable("JAVA_HOME").map(|home| PathBuf::from(home).join("bin").join("java"));
    child(at_home.filter(|java| java.exists()).unwrap_or_else(|| "java".into()))
}

fn child(program: PathBuf) -> Command {
    let mut command = Command::new(program);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true);
    // Out of reach of Ctrl-C, so that the events in flight can still finish.
    #[cfg(unix)]
    command.process_group(0);
    command
}

pub(crate) async fn check_java() -> Result {
    match java().arg("-version").status().await {
        Ok(status) if status.success() => Ok(()),
        _ => Err(Error::retry(format!("the Firestore emulator needs Java; {INSTALL_JAVA}"))),
    }
}

impl Emulator {
    /// Returns once it listens at `address`. It posts its triggers' events to `events`.
    pub(crate) async fn start(
        jar: &Path,
        address: SocketAddr,
        events: Option<SocketAddr>,
    ) -> Result<Self> {
        let mut command = java();
        command.args(["-Duser.language=en", "-XX:-UsePerfData", "-cp"]).arg(jar).arg(MAIN_CLASS);
        command.args(["--host", &address.ip().to_string(), "--port", &address.port().to_string()]);
        command.args(
            events
                .iter()
                .flat_map(|events| ["--functions_emulator".to_owned(), events.to_string()]),
        );
        let mut child = command.stderr(Stdio::piped()).spawn()?;

        let (last_lines, stderr) = (Arc::<Mutex<VecDeque<String>>>::default(), child.stderr.take());
        let kept = last_lines.clone();
        let reader = tokio::spawn(async move {
            let Some(mut lines) = stderr.map(|stderr| BufReader::new(stderr).split(b'\n')) else {
                return;
            };
            while let Ok(Some(line)) = lines.next_segment().await {
                let mut kept = lock(&kept);
                kept.push_front(String::from_utf8_lossy(&line).into_owned());
                kept.truncate(KEPT_LINES);
            }
        });
        let mut emulator =
            Self { watchdog: child.id().and_then(watchdog), child, last_lines, reader };

        let listening = timeout(START_TIMEOUT, async {
            while TcpStream::connect(address).await.is_err() {
                sleep(Duration::from_millis(25)).await;
            }
        });
        tokio::select! {
            error = emulator.ended() => return Err(error),
            listening = listening => listening.map_err(|_| Error::retry("the Firestore emulator did not start in time"))?,
        }
        Ok(emulator)
    }

    /// Waits for an end that nobody asked for, and explains it.
    pub(crate) async fn ended(&mut self) -> Error {
        let _ = self.child.wait().await;
        self.watchdog = None;
        let _ = timeout(Duration::from_secs(1), &mut self.reader).await;
        let output =
            lock(&self.last_lines).iter().rev().fold(String::new(), |all, line| all + "\n" + line);
        Error::retry(match output.contains("UnsupportedClassVersionError") {
            true => format!("this Java is too old for the Firestore emulator; {INSTALL_JAVA}"),
            false => format!("the Firestore emulator stopped{output}"),
        })
    }

    pub(crate) async fn stop(mut self) {
        let _ = self.child.start_kill();
        if let Some(watchdog) = &mut self.watchdog {
            let _ = watchdog.kill().await;
        }
        let _ = self.child.wait().await;
    }
}

/// Kills process `id` when its input closes, which happens however this process ends.
fn watchdog(id: u32) -> Option<Child> {
    let script = ["-c", "read -r _; kill -9 \"$0\"", &id.to_string()];
    child("sh".into()).args(script).stdin(Stdio::piped()).spawn().ok()
}

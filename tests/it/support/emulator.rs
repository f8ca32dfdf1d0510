//! Finds and runs Google's Firestore emulator.

use std::io::{Read, Seek};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use super::collector::Collector;
use super::{PATIENCE, Process, free_address};

/// A running emulator, with its triggers pointed at a collector.
pub(crate) struct Emulator {
    pub(crate) address: SocketAddr,
    pub(crate) process: Process,
    pub(super) collector: Collector,
}

impl Emulator {
    /// The one that all tests share.
    pub(crate) fn shared() -> Arc<Self> {
        // Tests are short, so the optimising compiler would cost more than it saves.
        static SHARED: LazyLock<Result<Arc<Emulator>, String>> =
            LazyLock::new(|| Emulator::start(&["-XX:TieredStopAtLevel=1"]));
        SHARED.clone().unwrap_or_else(|error| panic!("{error}"))
    }

    /// Starts one that ends when dropped.
    pub(crate) fn start(java_options: &[&str]) -> Result<Arc<Self>, String> {
        let jar = emulator_jar()?;
        if Command::new("java").arg("-version").output().is_err() {
            return Err("the Firestore emulator needs Java: put `java` on PATH".into());
        }
        let (address, collector) = (free_address(), Collector::start());
        let mut log = tempfile::tempfile().unwrap();
        let mut process = Process::spawn(
            Command::new("java")
                .args(java_options)
                .args(["-Duser.language=en", "-XX:-UsePerfData", "-cp"])
                .arg(jar)
                .arg("com.google.cloud.datastore.emulator.firestore.CloudFirestore")
                .args(["--host", "127.0.0.1", "--port", &address.port().to_string()])
                .args(["--functions_emulator", &collector.address.to_string()])
                .stdout(log.try_clone().unwrap())
                .stderr(log.try_clone().unwrap()),
        );
        let start = Instant::now();
        while TcpStream::connect(address).is_err() {
            if process.exited().is_some() || start.elapsed() > PATIENCE {
                let mut output = String::new();
                let _ = log.rewind().and_then(|()| log.read_to_string(&mut output));
                return Err(format!("the Firestore emulator did not start:\n{output}"));
            }
            thread::sleep(Duration::from_millis(25));
        }
        Ok(Arc::new(Self { address, process, collector }))
    }
}

pub(crate) fn emulator_jar() -> Result<PathBuf, String> {
    if let Some(jar) = env::var_os("FIRESTORE_EMULATOR_JAR").map(PathBuf::from) {
        return match jar.is_file() {
            true => Ok(jar),
            false => Err(format!("FIRESTORE_EMULATOR_JAR names no file: {}", jar.display())),
        };
    }
    let cache = env::home_dir().unwrap_or_default().join(".cache");
    gcloud_jar()
        .or_else(|| last_jar(&cache.join("firebase/emulators"), "cloud-firestore-emulator"))
        .or_else(|| last_jar(&cache.join("afterwrite"), ""))
        .ok_or_else(|| {
            "the Firestore emulator is not installed: run `cargo run -- dev` once to download it, \
             or `gcloud components install cloud-firestore-emulator`, \
             or set FIRESTORE_EMULATOR_JAR"
                .into()
        })
}

fn gcloud_jar() -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).find_map(|dir| {
        let gcloud = dir.join("gcloud").canonicalize().ok()?;
        let sdk = gcloud.parent()?.parent()?;
        last_jar(&sdk.join("platform/cloud-firestore-emulator"), "cloud-firestore-emulator")
    })
}

fn last_jar(dir: &Path, prefix: &str) -> Option<PathBuf> {
    let names = fs::read_dir(dir).ok()?.filter_map(|e| e.ok()?.file_name().into_string().ok());
    let name = names.filter(|name| name.starts_with(prefix) && name.ends_with(".jar")).max()?;
    Some(dir.join(name))
}

//! Fetches the emulator's jar, and keeps it only if its checksum is right.

use std::path::Path;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use sha2::{Digest, Sha256};
use tokio::fs;
use tokio::io::AsyncWriteExt;

use crate::base::env::variable;
use crate::{Error, Result};

/// The release that the Firebase CLI uses. It needs Java 21.
const URL: &str = "https://storage.googleapis.com/firebase-preview-drop/emulator/cloud-firestore-emulator-v1.22.0.jar";
const SHA256: &str = "9b6498b7f62714d67f48f59b3818883cd682dbcd46b9f59511de81c97bb5166c";

pub(super) struct Download {
    url: String,
    sha256: String,
}

impl Download {
    /// From Google, unless the environment names a mirror.
    pub(super) fn from_environment() -> Self {
        Self {
            url: variable("AFTERWRITE_EMULATOR_URL").unwrap_or_else(|| URL.into()),
            sha256: variable("AFTERWRITE_EMULATOR_SHA256").unwrap_or_else(|| SHA256.into()),
        }
    }

    pub(super) async fn save_as(&self, path: &Path) -> Result {
        fs::create_dir_all(path.parent().unwrap_or(path)).await?;
        // Renamed once it is whole, so that an interrupted download is never taken for the jar.
        let partial = path.with_extension(format!("{}.part", std::process::id()));
        let saved = match self.fetch(&partial).await {
            Ok(()) => fs::rename(&partial, path).await.map_err(Error::from),
            failed => failed,
        };
        let _ = fs::remove_file(&partial).await;
        saved
    }

    async fn fetch(&self, path: &Path) -> Result {
        eprintln!("Downloading the Firestore emulator from {}", self.url);
        let patience = Duration::from_secs(30);
        let client =
            reqwest::Client::builder().connect_timeout(patience).read_timeout(patience).build()?;
        let mut response = client.get(&self.url).send().await?.error_for_status()?;
        let style = ProgressStyle::with_template("{bar:40} {bytes} of {total_bytes}, {eta} left")?;
        let bar = response
            .content_length()
            .map_or_else(ProgressBar::no_length, ProgressBar::new)
            .with_style(style);
        let (mut file, mut hasher) = (fs::File::create(path).await?, Sha256::new());
        while let Some(chunk) = response.chunk().await? {
            hasher.update(&chunk);
            file.write_all(&chunk).await?;
            bar.inc(chunk.len() as u64);
        }
        file.flush().await?;
        bar.finish_and_clear();
        match hex::encode(hasher.finalize()) {
            found if found.eq_ignore_ascii_case(&self.sha256) => Ok(()),
            found => {
                Err(Error::retry(format!("its SHA-256 checksum is {found}, not {}", self.sha256)))
            }
        }
    }
}

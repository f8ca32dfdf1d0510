//! Where the emulator's jar is.

use std::path::{Path, PathBuf};
use std::{env, fs};

use super::download::Download;
use crate::base::env::variable;
use crate::{Error, Result};

const PREFIX: &str = "cloud-firestore-emulator";

pub(crate) async fn find_or_download() -> Result<PathBuf> {
    if let Some(jar) = find()? {
        return Ok(jar);
    }
    let cache = cache()
        .ok_or_else(|| Error::retry("there is no home folder; set FIRESTORE_EMULATOR_JAR"))?;
    let jar = cache.join(format!("afterwrite/{PREFIX}.jar"));
    Download::from_environment().save_as(&jar).await.map_err(|error| {
        Error::retry(format!(
            "cannot download the Firestore emulator: {error}\nRun `gcloud components install {PREFIX}`, \
             or set FIRESTORE_EMULATOR_JAR to a copy."
        ))
    })?;
    Ok(jar)
}

/// Looks at `FIRESTORE_EMULATOR_JAR`, then in gcloud's SDK, the Firebase CLI's cache and our own.
pub(crate) fn find() -> Result<Option<PathBuf>> {
    if let Some(jar) = variable("FIRESTORE_EMULATOR_JAR") {
        return match Path::new(&jar).is_file() {
            true => Ok(Some(jar.into())),
            false => Err(Error::retry(format!(
                "FIRESTORE_EMULATOR_JAR names no file: {jar}; correct or unset it"
            ))),
        };
    }
    let path = env::var_os("PATH").unwrap_or_default();
    let sdks = env::split_paths(&path).filter_map(|folder| {
        let gcloud = folder.join("gcloud").canonicalize().ok()?;
        Some(gcloud.parent()?.parent()?.join("platform").join(PREFIX))
    });
    let caches = ["firebase/emulators", "afterwrite"].map(|folder| Some(cache()?.join(folder)));
    Ok(sdks.chain(caches.into_iter().flatten()).find_map(|folder| newest_in(&folder)))
}

fn cache() -> Option<PathBuf> {
    Some(env::home_dir()?.join(".cache"))
}

fn newest_in(folder: &Path) -> Option<PathBuf> {
    let names =
        fs::read_dir(folder).ok()?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let version = |name: &String| -> Vec<u32> {
        name.split(['v', '.']).filter_map(|part| part.parse().ok()).collect()
    };
    let jars = names.filter(|name| name.starts_with(PREFIX) && name.ends_with(".jar"));
    jars.max_by_key(version).map(|name| folder.join(name))
}

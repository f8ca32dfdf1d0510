//! The Firebase CLI's files, in this folder or the nearest above it.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use json_comments::StripComments;
use serde::de::DeserializeOwned;
use serde_json::Value as Json;

use super::gcloud::text;
use super::{Link, Survey};
use crate::base::text::decode;
use crate::config::Edition;
use crate::config::index_file::IndexFile;
use crate::rule::DEFAULT_DATABASE;

/// The project that `.firebaserc` has under this alias, such as `default`.
pub(crate) fn project(alias: &str) -> Result<Option<String>, String> {
    let Some(path) = nearest(".firebaserc") else { return Ok(None) };
    Ok(read::<Json>(&path)?["projects"][alias].as_str().map(str::to_owned))
}

/// Warns if `firebase deploy` would delete what a deployment has set up.
pub(super) fn check_index_file(
    id: &str,
    edition: Edition,
    wanted: &IndexFile,
    survey: &mut Survey,
) {
    let lacking = index_file(id).and_then(|path| match path {
        Some(path) => Ok(Some((read::<IndexFile>(&path)?.lacks(wanted), path))),
        None => Ok(None),
    });
    let text = match lacking {
        Ok(Some((entries, path))) if !entries.is_empty() => {
            let (shown, rest) = entries.split_at(entries.len().min(2));
            let more =
                if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
            let (path, shown) = (path.display(), shown.join(", "));
            format!("{path} lacks {shown}{more}, so `firebase deploy` would offer to delete them")
        }
        Ok(_) => return,
        Err(cause) => format!("cannot tell whether `firebase deploy` keeps the indexes: {cause}"),
    };
    let mut flags =
        if id == DEFAULT_DATABASE { String::new() } else { format!(" --database {id}") };
    if edition == Edition::Enterprise {
        flags += " --edition enterprise";
    }
    survey.warning(Link::Indexes, text, format!("add what `triggers --indexes{flags}` prints"));
}

/// The file whose indexes `firebase deploy` gives the database.
fn index_file(id: &str) -> Result<Option<PathBuf>, String> {
    let Some(path) = nearest("firebase.json") else {
        return Ok(nearest("firestore.indexes.json").filter(|_| id == DEFAULT_DATABASE));
    };
    let entries = match read::<Json>(&path)?.get("firestore").cloned() {
        Some(Json::Array(several)) => several,
        one => one.into_iter().collect(),
    };
    let is_its = |entry: &&Json| entry["database"].as_str().unwrap_or(DEFAULT_DATABASE) == id;
    let file = entries.iter().find(is_its).map(|entry| text(entry, "/indexes"));
    Ok(file.filter(|file| !file.is_empty()).map(|file| path.with_file_name("").join(file)))
}

fn nearest(name: &str) -> Option<PathBuf> {
    let depth =
        std::env::current_dir().ok()?.ancestors().position(|dir| dir.join(name).is_file())?;
    Some(PathBuf::from("../".repeat(depth)).join(name))
}

/// These files may have comments.
fn read<T: DeserializeOwned + Default>(path: &Path) -> Result<T, String> {
    let parse = || match std::fs::read(path) {
        Ok(bytes) => serde_json::from_reader(StripComments::new(decode(&bytes)?.as_bytes()))
            .map_err(|error| error.to_string()),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(T::default()),
        Err(error) => Err(error.to_string()),
    };
    parse().map_err(|cause: String| format!("cannot read {}: {cause}", path.display()))
}

//! The files that a build is sent.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use ignore::{DirEntry, WalkBuilder};
use include_dir::{Dir, include_dir};
use tempfile::TempDir;

use crate::base::hash;
use crate::{Error, Result};

/// Where the project's own Dockerfile takes the rules from.
pub(super) const RULES: &str = "config/afterwrite.toml";

/// This program's source, so that an installed binary can have itself built for Cloud Run.
static FOLDERS: [(&str, Dir); 2] = [
    ("proto", include_dir!("$CARGO_MANIFEST_DIR/proto")),
    ("src", include_dir!("$CARGO_MANIFEST_DIR/src")),
];
const FILES: [(&str, &str); 5] = [
    ("Cargo.lock", include_str!("../../Cargo.lock")),
    ("Cargo.toml", include_str!("../../Cargo.toml")),
    ("Dockerfile", include_str!("../../Dockerfile")),
    ("build.rs", include_str!("../../build.rs")),
    ("deploy/terraform/alerts.json", super::alerts::POLICIES),
];

#[derive(Default)]
pub(super) struct Context(BTreeMap<PathBuf, Content>);

enum Content {
    Given(Vec<u8>),
    /// Copied with its permissions.
    File(PathBuf),
}

impl Context {
    pub(super) fn of_this_program() -> Self {
        fn add_all(context: &mut Context, root: &Path, dir: &Dir) {
            dir.files().for_each(|file| context.add(root.join(file.path()), file.contents()));
            dir.dirs().for_each(|dir| add_all(context, root, dir));
        }
        let mut context = Self::default();
        FOLDERS.iter().for_each(|(root, dir)| add_all(&mut context, root.as_ref(), dir));
        FILES.into_iter().for_each(|(name, content)| context.add(name, content));
        context
    }

    pub(super) fn add(&mut self, name: impl Into<PathBuf>, content: impl Into<Vec<u8>>) {
        self.0.insert(name.into(), Content::Given(content.into()));
    }

    pub(super) fn add_file(&mut self, name: PathBuf, file: PathBuf) {
        self.0.insert(name, Content::File(file));
    }

    /// Adds under `name` what gcloud would upload of a folder, less build output.
    pub(super) fn add_folder(&mut self, name: &Path, folder: &Path) -> Result {
        let is_source = |entry: &DirEntry| {
            let left_out = [".git", ".gitignore", ".gcloudignore", "node_modules"];
            !left_out.iter().any(|name| entry.file_name() == *name)
                && !entry.path().join("CACHEDIR.TAG").exists()
        };
        let in_git = folder
            .canonicalize()
            .map_err(at(folder))?
            .ancestors()
            .any(|dir| dir.join(".git").exists());
        let own_list = fs::read_to_string(folder.join(".gcloudignore")).ok();
        let follows_git = own_list.is_none_or(|list| list.contains("#!include:.gitignore"));
        let mut walk = WalkBuilder::new(folder);
        walk.standard_filters(false).git_ignore(follows_git).require_git(in_git).parents(in_git);
        walk.follow_links(true).filter_entry(is_source);
        for entry in walk.add_custom_ignore_filename(".gcloudignore").build() {
            let file = entry?.into_path();
            if file.is_file() {
                self.add_file(name.join(file.strip_prefix(folder)?), file);
            }
        }
        Ok(())
    }

    /// Changes with any file but those that `is_counted` leaves out.
    pub(super) fn hash(&self, is_counted: impl Fn(&Path) -> bool) -> Result<String> {
        let mut parts = Vec::new();
        for (name, content) in self.0.iter().filter(|(name, _)| is_counted(name)) {
            parts.push(name.to_string_lossy().replace('\\', "/"));
            parts.push(match content {
                Content::Given(bytes) => hash::id([bytes]),
                Content::File(file) => hash::id([fs::read(file).map_err(at(file))?]),
            });
        }
        Ok(hash::id(parts)[..16].to_owned())
    }

    /// Puts the files in a folder, which goes when it is dropped.
    pub(super) fn stage(&self) -> Result<TempDir> {
        let folder = TempDir::with_prefix("afterwrite-")?;
        for (name, content) in &self.0 {
            let path = folder.path().join(name);
            fs::create_dir_all(path.parent().unwrap_or(folder.path()))?;
            match content {
                Content::Given(bytes) => write_for_all(&path, bytes).map_err(at(&path))?,
                Content::File(file) => fs::copy(file, &path).map(drop).map_err(at(file))?,
            }
        }
        Ok(folder)
    }
}

/// Whatever the umask, since the image runs as another user.
fn write_for_all(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    fs::write(path, bytes)?;
    #[cfg(unix)]
    fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o644))?;
    Ok(())
}

pub(super) fn at(path: &Path) -> impl Fn(std::io::Error) -> Error {
    move |error| Error::from(error).context(path.display())
}

//! A user's own crate of handlers, and what it takes to build it elsewhere.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::Deserialize;

use super::context::{Context, at};
use crate::base::env::variable;
use crate::base::text::decode;
use crate::{Error, Result};

const DOCKERFILE: &str = include_str!("crate.Dockerfile");

pub(crate) struct Crate {
    folder: PathBuf,
}

#[derive(Deserialize)]
struct Workspace {
    workspace_root: PathBuf,
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    manifest_path: PathBuf,
    dependencies: Vec<Dependency>,
    targets: Vec<Program>,
}

#[derive(Deserialize)]
struct Dependency {
    path: Option<PathBuf>,
}

#[derive(Deserialize)]
struct Program {
    name: String,
    kind: Vec<String>,
}

impl Crate {
    /// The one that `cargo run` is running, or else the one in this folder.
    pub(crate) fn running() -> Option<Self> {
        let folder = variable("CARGO_MANIFEST_DIR").map(PathBuf::from);
        let folder = folder.or_else(|| std::env::current_dir().ok())?;
        folder.join("Cargo.toml").is_file().then_some(Self { folder })
    }

    /// The one in this folder, if it depends on this library.
    pub(crate) fn here() -> Option<Self> {
        let manifest = std::fs::read("Cargo.toml").ok()?;
        let manifest: toml::Table = decode(&manifest).ok()?.parse().ok()?;
        let is_this = |(name, entry): (&String, &toml::Value)| {
            entry.get("package").and_then(toml::Value::as_str).unwrap_or(name)
                == env!("CARGO_PKG_NAME")
        };
        let depends = manifest.get("dependencies")?.as_table()?.iter().any(is_this);
        Some(Self { folder: std::env::current_dir().ok()? }).filter(|_| depends)
    }

    /// Whether this process is that crate's program.
    pub(crate) fn is_running(&self) -> bool {
        let real = |path: &Path| path.canonicalize().ok();
        variable("CARGO_MANIFEST_DIR").is_some_and(|dir| real(dir.as_ref()) == real(&self.folder))
    }

    /// Runs the crate's program with this one's arguments, and returns its exit status.
    pub(crate) fn run_in_our_place(&self) -> Result<u8> {
        let status = cargo().args(["run", "--"]).args(std::env::args_os().skip(1)).status();
        let status = status.map_err(|error| Error::from(error).context("cannot run cargo"))?;
        Ok(status.code().and_then(|code| code.try_into().ok()).unwrap_or(1))
    }

    /// The crate, those it depends on by path, and a Dockerfile for the program of this name. Also
    /// returns the folder that the context stands for.
    pub(super) fn context(&self, program: &str) -> Result<(Context, PathBuf)> {
        let own = Workspace::of(&self.folder)?;
        let (package, kind) = own.program(program).ok_or_else(|| {
            Error::retry(format!(
                "the crate in {} has no program `{program}`; deploy with `cargo run -- deploy`",
                self.folder.display()
            ))
        })?;
        let (package, lock) = (package.to_owned(), own.workspace_root.join("Cargo.lock"));
        let roots = own.with_dependencies()?;
        let holds_all = |folder: &&Path| roots.iter().all(|root| root.starts_with(folder));
        let top = package.ancestors().find(holds_all).unwrap_or(&package);

        let mut context = Context::default();
        let inside =
            |path: &Path| Ok::<_, Error>(Path::new("source").join(path.strip_prefix(top)?));
        for root in &roots {
            context.add_folder(&inside(root)?, root)?;
        }
        // Often ignored by git, yet it says what was tested.
        context.add_file(inside(&lock)?, lock.clone());
        let folder = inside(&package)?.to_string_lossy().replace('\\', "/");
        let dockerfile = (DOCKERFILE.replace("FOLDER", folder.trim_end_matches('/')))
            .replace("KIND", kind)
            .replace("PROGRAM", program);
        context.add("Dockerfile", dockerfile);
        Ok((context, top.to_owned()))
    }
}

fn cargo() -> Command {
    Command::new(variable("CARGO").unwrap_or("cargo".into()))
}

impl Workspace {
    fn of(folder: &Path) -> Result<Self> {
        let mut command = cargo();
        command.args(["metadata", "--no-deps", "--format-version=1"]).current_dir(folder);
        let output =
            command.output().map_err(|error| Error::from(error).context("cannot run cargo"))?;
        if !output.status.success() {
            let cause = String::from_utf8_lossy(&output.stderr);
            return Err(Error::retry(format!("cargo cannot read {}:\n{cause}", folder.display())));
        }
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// Its package's folder, and whether it is a `bin` or an `example`.
    fn program(&self, name: &str) -> Option<(&Path, &'static str)> {
        self.packages.iter().find_map(|package| {
            let kinds = package.targets.iter().filter(|t| t.name == name).flat_map(|t| &t.kind);
            let kind = kinds.filter_map(|kind| ["bin", "example"].into_iter().find(|k| k == kind));
            Some((package.manifest_path.parent()?, kind.min()?))
        })
    }

    /// The roots of this workspace and of each that it reaches by path.
    fn with_dependencies(self) -> Result<BTreeSet<PathBuf>> {
        let (mut roots, mut seen, mut next) = (BTreeSet::new(), BTreeSet::new(), vec![self]);
        while let Some(Self { workspace_root, packages }) = next.pop() {
            roots.insert(workspace_root);
            seen.extend(packages.iter().map(|package| package.manifest_path.clone()));
            for Package { manifest_path, dependencies, .. } in packages {
                let manifest =
                    std::fs::read_to_string(&manifest_path).map_err(at(&manifest_path))?;
                for path in dependencies.into_iter().filter_map(|dependency| dependency.path) {
                    if manifest.contains(&format!("\"{}", path.display())) {
                        return Err(Error::retry(format!(
                            "{} names {}, which a build elsewhere cannot find; make the path relative",
                            manifest_path.display(),
                            path.display()
                        )));
                    }
                    if seen.insert(path.join("Cargo.toml")) {
                        next.push(Self::of(&path)?);
                    }
                }
            }
        }
        Ok(roots)
    }
}

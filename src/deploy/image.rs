//! The image: one with the program, and on top of it one with the rules.
//!
//! Each is tagged with a hash of what it is built from, so a change of rules compiles nothing, and
//! nothing is built twice.

use std::path::{Path, PathBuf};

use serde_json::{Value as Json, json};

use super::context::{Context, RULES, at};
use super::gcloud::{items, named, text};
use super::step::Action;
use super::{Crate, Link, Release, Site, Survey};
use crate::Result;

/// The file, in each context, that tells Cloud Build what to do.
pub(super) const RECIPE: &str = "afterwrite-build.json";

pub(crate) enum Origin {
    /// Already pushed, with the rules in it.
    Image(String),
    /// A folder with a Dockerfile.
    Source(PathBuf),
    /// A crate of handlers, its program's name, and the file of rules, which need not exist.
    Crate(Crate, String, PathBuf),
    ThisProgram,
}

impl Origin {
    pub(super) fn is_built(&self) -> bool {
        !matches!(self, Self::Image(_))
    }
}

pub(super) struct Image {
    pub name: String,
    /// Whether the name may stand for something else than when it was last deployed.
    pub may_have_moved: bool,
}

/// The image to run, if there is a release, and the steps that build it.
pub(super) async fn survey(
    site: &Site<'_>,
    release: Option<&Release>,
) -> Result<(Option<Image>, Survey)> {
    let mut survey = Survey::default();
    let Some(Release { origin, rules, .. }) = release else { return Ok((None, survey)) };
    let (program, ignored) = match origin {
        Origin::Image(name) => return Ok((Some(pinned(site, name, &mut survey).await), survey)),
        Origin::Source(folder) => {
            let (mut context, dockerfile) = (Context::default(), folder.join("Dockerfile"));
            context.add_folder(Path::new(""), folder)?;
            // Only a program that looks there finds the rules that are added on top.
            let text = std::fs::read(&dockerfile).map_err(at(&dockerfile))?;
            let follows = String::from_utf8_lossy(&text).contains("AFTERWRITE_CONFIG");
            (context, follows.then(|| RULES.into()))
        }
        Origin::Crate(own, program, file) => {
            let (context, top) = own.context(program)?;
            let inside = |file: &PathBuf| {
                let (file, top) = (file.canonicalize().ok()?, top.canonicalize().ok()?);
                Some(Path::new("source").join(file.strip_prefix(top).ok()?))
            };
            (context, inside(file))
        }
        Origin::ThisProgram => {
            let mut context = Context::of_this_program();
            context.add(RULES, rules.clone());
            (context, Some(RULES.into()))
        }
    };

    let Site { gcloud, name, region, .. } = site;
    let repository = format!("{region}-docker.pkg.dev/{}/{name}", site.project());
    let list = gcloud.command("artifacts repositories list").flag("location", region);
    let tags = match named(&site.apis.read_behind("artifactregistry", list).await?, name) {
        Some(_) => gcloud.command("artifacts docker tags list").operand(&repository).read().await?,
        None => {
            let create = (gcloud.command("artifacts repositories create").operand(name))
                .flag("location", region)
                .flag("repository-format", "docker")
                .flag("labels", site.label());
            survey.step(Link::Image, format!("Create the image repository {name}"), create);
            Json::Null
        }
    };

    let image = |tag: &str| format!("{repository}/{name}:{tag}");
    let base = format!("program-{}", program.hash(|file| Some(file) != ignored.as_deref())?);
    let mut layer = Context::default();
    layer.add("afterwrite.toml", rules.clone());
    layer.add(
        "Dockerfile",
        format!(
            "FROM {}\nCOPY afterwrite.toml /etc/afterwrite.toml\nENV AFTERWRITE_CONFIG=/etc/afterwrite.toml\n",
            image(&base)
        ),
    );
    let top = format!("rules-{}", layer.hash(|_| true)?);
    if digest(&tags, &top).is_none() {
        if digest(&tags, &base).is_none() {
            let what = "Compile the program in Cloud Build, which takes many minutes";
            survey.step(Link::Image, what.into(), build(site, program, &image(&base)));
        }
        let what = "Add the rules to the program's image";
        survey.step(Link::Image, what.into(), build(site, layer, &image(&top)));
    }
    Ok((Some(Image { name: image(&top), may_have_moved: false }), survey))
}

fn build(site: &Site<'_>, mut context: Context, image: &str) -> Action {
    let recipe = json!({
        "steps": [{"name": "gcr.io/cloud-builders/docker", "args": ["build", "--tag", image, "."]}],
        "images": [image],
        "timeout": "3600s",
        "serviceAccount": format!("projects/{}/serviceAccounts/{}", site.project(), site.account("build")),
        // A build with an account of its own has no default bucket for logs.
        "options": {"logging": "CLOUD_LOGGING_ONLY"},
    });
    context.add(RECIPE, recipe.to_string());
    Action::Build(site.gcloud.command("builds submit"), context)
}

fn digest<'a>(tags: &'a Json, tag: &str) -> Option<&'a str> {
    let end = format!("/{tag}");
    let found = items(tags, "").iter().find(|entry| text(entry, "/tag").ends_with(&end))?;
    text(found, "/version").rsplit('/').next()
}

/// By its digest where Artifact Registry tells it, since a tag may be pushed again.
async fn pinned(site: &Site<'_>, name: &str, survey: &mut Survey) -> Image {
    let fixed = |name| Image { name, may_have_moved: false };
    if name.contains('@') {
        return fixed(name.to_owned());
    }
    let tagged = name.rsplit_once(':').filter(|(_, tag)| !tag.contains('/'));
    let (path, tag) = tagged.unwrap_or((name, "latest"));
    let host = path.split('/').next().unwrap_or_default();
    if host.ends_with("-docker.pkg.dev") {
        let tags = site.gcloud.command("artifacts docker tags list").operand(path).read().await;
        if let Some(digest) = tags.as_ref().ok().and_then(|tags| digest(tags, tag)) {
            return fixed(format!("{path}@{digest}"));
        }
    }
    let may_have_moved = tag == "latest" || host.ends_with(".pkg.dev") || host.ends_with("gcr.io");
    if !may_have_moved {
        let text = format!("{name} is taken to be what it was when last deployed");
        survey.warning(Link::Image, text, "if you push to a tag again, pass the digest");
    }
    Image { name: name.to_owned(), may_have_moved }
}

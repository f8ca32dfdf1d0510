//! One change to a project, and how it is made.

use std::time::Duration;

use tokio::time::sleep;

use super::alerts::Alert;
use super::context::Context;
use super::gcloud::{Call, Command, Gcloud, Say};
use super::survey::{Finding, Level, Link};
use super::triggers::{self, Place};
use crate::{Error, Result};

/// With pauses that double from a second, these wait for eight and a half minutes.
const TRIES: u32 = 10;

/// In the errors of a call that came before IAM knew of a new account, role or API.
const TOO_EARLY: [&str; 3] = ["permission", "does not exist", "has not been used"];
/// In errors that pass by themselves.
const PASSING: [&str; 4] = ["service agent", "concurrent policy changes", "aborted", "unavailable"];

pub(crate) struct Step {
    pub link: Link,
    /// In the imperative.
    pub what: String,
    /// What is wrong until it is taken, unless it is only part of a release.
    pub(super) fault: Option<(Level, String)>,
    pub(super) action: Action,
}

pub(super) enum Action {
    Gcloud(Command),
    /// One that takes minutes, and says where to watch it.
    Watch(Command),
    Call(Call),
    /// A command that is given the folder in which these files are put.
    Build(Command, Context),
    /// For a trigger that has no subscription yet.
    Deadline(Command, Place),
    /// For a schedule near this region, since Cloud Scheduler cannot yet be asked where it is.
    Schedule(Command, String),
    /// Until these triggers have started.
    Wait(Vec<Place>),
    Alert(Alert),
}

impl From<Command> for Action {
    fn from(command: Command) -> Self {
        Self::Gcloud(command)
    }
}

impl Step {
    pub(super) fn mends(&mut self, fault: String) {
        self.fault = Some((Level::Problem, fault));
    }

    /// For a fault that costs money or speed, and no data.
    pub(super) fn improves(&mut self, fault: String) {
        self.fault = Some((Level::Warning, fault));
    }

    pub(super) fn finding(&self) -> Option<Finding> {
        let (level, text) = self.fault.clone()?;
        let mend = match &self.action {
            Action::Gcloud(command) => format!("deploy again, or run {command}"),
            _ => "deploy again".to_owned(),
        };
        Some(Finding { link: self.link, level, text, mend: Some(mend) })
    }

    /// The same as a line for a shell, with a name in capitals for what is known only later.
    pub(crate) fn script(&self) -> String {
        match &self.action {
            Action::Gcloud(command) | Action::Watch(command) => command.to_string(),
            Action::Call(call) => call.to_string(),
            Action::Build(command, _) => command.clone().operand("BUILD_FOLDER").to_string(),
            Action::Deadline(command, trigger) => {
                command.clone().operand(format!("SUBSCRIPTION_OF_{}", trigger.name)).to_string()
            }
            Action::Schedule(command, region) => {
                command.clone().flag("location", region).to_string()
            }
            Action::Wait(_) => format!("sleep {}", triggers::START.as_secs()),
            Action::Alert(alert) => alert.call(&["CHANNEL".into()]).to_string(),
        }
    }

    /// Whether later steps may be refused for some minutes, until IAM has heard of this one.
    pub(crate) fn spreads_slowly(&self) -> bool {
        matches!(self.link, Link::Apis | Link::Roles)
    }

    pub(crate) async fn take(&self, gcloud: &Gcloud, is_early: bool, say: Say<'_>) -> Result {
        let mut tries = 0;
        loop {
            let Err(error) = self.attempt(gcloud, say).await else { return Ok(()) };
            let cause = cause(&error);
            let says =
                |words: &[&str]| words.iter().any(|word| cause.to_lowercase().contains(word));
            // An interrupted run made it, or the survey could not see behind a disabled API.
            if self.creates() && says(&["already_exists", "already exists"]) {
                return Ok(());
            }
            tries += 1;
            if tries == TRIES || !(says(&PASSING) || is_early && says(&TOO_EARLY)) {
                return Err(error);
            }
            let seconds = 1 << (tries - 1);
            say(&format!("Trying again in {seconds} s: {}", cause.lines().next().unwrap_or("")));
            sleep(Duration::from_secs(seconds)).await;
        }
    }

    fn creates(&self) -> bool {
        matches!(&self.action, Action::Gcloud(command) | Action::Watch(command) if command.creates())
    }

    async fn attempt(&self, gcloud: &Gcloud, say: Say<'_>) -> Result {
        match &self.action {
            Action::Gcloud(command) => command.run(&|_| {}).await.map(drop),
            Action::Watch(command) => command.run(say).await.map(drop),
            Action::Call(call) => gcloud.call(call).await.map(drop),
            Action::Build(command, context) => {
                let folder = context.stage()?;
                let recipe = folder.path().join(super::image::RECIPE);
                let command = command.clone().operand(folder.path().display());
                command.flag("config", recipe.display()).run(say).await.map(drop)
            }
            Action::Deadline(command, trigger) => {
                let subscription = trigger.subscription(gcloud).await?;
                command.clone().operand(subscription).run(&|_| {}).await.map(drop)
            }
            Action::Schedule(command, region) => {
                let location = super::jobs::scheduler_near(gcloud, region).await?;
                command.clone().flag("location", location).run(&|_| {}).await.map(drop)
            }
            Action::Wait(triggers) => triggers::wait(gcloud, triggers).await,
            Action::Alert(alert) => alert.set(gcloud).await,
        }
    }
}

/// Google's own words, without the command or the progress before them.
fn cause(error: &Error) -> String {
    let message = error.to_string();
    let words = message.rsplit_once("ERROR: ").or(message.split_once(" failed:\n"));
    words.map_or(&*message, |(_, words)| words).to_owned()
}

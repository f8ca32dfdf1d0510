//! Google Cloud as the signed-in user: through gcloud, or with its token where it has no command.

use std::fmt::{self, Display};
use std::io::ErrorKind;
use std::process::Stdio;
use std::time::Duration;

use reqwest::Method;
use serde_json::Value as Json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::sync::Semaphore;

use crate::base::env::variable;
use crate::store::Token;
use crate::{Error, Result};

/// On Windows it is a batch file, which is found only by its full name.
const PROGRAM: &str = if cfg!(windows) { "gcloud.cmd" } else { "gcloud" };

/// Each is a Python process of some 100 MB.
static AT_ONCE: Semaphore = Semaphore::const_new(4);

/// Told each line that someone watching should see.
pub(crate) type Say<'a> = &'a dyn Fn(&str);

#[derive(Clone)]
pub(crate) struct Gcloud {
    pub project: String,
}

/// One use of gcloud. No shell sees it.
#[derive(Clone)]
pub(super) struct Command(Vec<String>);

/// A call to a REST API.
#[derive(Clone)]
pub(super) struct Call {
    pub method: Method,
    pub api: &'static str,
    pub path: String,
    pub body: Option<Json>,
}

impl Gcloud {
    pub(super) fn command(&self, words: &str) -> Command {
        Command(words.split(' ').map(Into::into).collect()).flag("project", &self.project)
    }

    pub(crate) async fn token(&self) -> Result<Token> {
        let printed = self.command("auth print-access-token").run(&|_| {}).await?;
        Token::new(printed.trim()).ok_or_else(|| Error::retry("gcloud printed no usable token"))
    }

    pub(super) async fn call(&self, call: &Call) -> Result<Json> {
        let builder = reqwest::Client::builder().timeout(Duration::from_secs(60));
        let request = (builder.build()?.request(call.method.clone(), call.url()))
            .headers(self.token().await?.headers())
            .header("x-goog-user-project", &self.project);
        let request = call.body.iter().fold(request, reqwest::RequestBuilder::json);
        let reply = request.send().await?;
        let (status, body) = (reply.status(), reply.json::<Json>().await);
        if status.is_success() {
            return Ok(body?);
        }
        let body = body.unwrap_or_default();
        let (code, message) = (text(&body, "/error/status"), text(&body, "/error/message"));
        Err(Error::retry(format!(
            "{} {} answered {status}: {code} {message}",
            call.method,
            call.url()
        )))
    }
}

impl Command {
    pub(super) fn operand(mut self, operand: impl Display) -> Self {
        // Before the flags, where gcloud's help puts it.
        let flags = self.0.iter().position(|word| word.starts_with("--"));
        self.0.insert(flags.unwrap_or(self.0.len()), operand.to_string());
        self
    }

    pub(super) fn flag(self, name: &str, value: impl Display) -> Self {
        self.switch(&format!("{name}={value}"))
    }

    pub(super) fn switch(mut self, name: &str) -> Self {
        self.0.push(format!("--{name}"));
        self
    }

    pub(super) fn creates(&self) -> bool {
        self.0.iter().any(|word| word == "create")
    }

    pub(super) async fn read(self) -> Result<Json> {
        let command = self.flag("format", "json");
        let printed = command.run(&|_| {}).await?;
        serde_json::from_str(&printed)
            .map_err(|error| Error::from(error).context(format!("`{command}` printed no JSON")))
    }

    /// Returns what it printed. `say` is told its messages as they come.
    pub(super) async fn run(&self, say: Say<'_>) -> Result<String> {
        let _turn = AT_ONCE.acquire().await?;
        let mut command = tokio::process::Command::new(PROGRAM);
        command.args(&self.0).arg("--quiet").kill_on_drop(true);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().map_err(|error| match error.kind() {
            ErrorKind::NotFound => Error::retry(
                "gcloud is not installed; see https://cloud.google.com/sdk/docs/install, then run \
                 `gcloud auth login`",
            ),
            _ => Error::from(error).context("cannot run gcloud"),
        })?;
        let (mut printed, mut messages) = (Vec::new(), Vec::new());
        if let Some((mut stdout, stderr)) = child.stdout.take().zip(child.stderr.take()) {
            let listen = async {
                let mut lines = BufReader::new(stderr).split(b'\n');
                while let Some(line) = lines.next_segment().await? {
                    say(messages.push_mut(String::from_utf8_lossy(&line).trim_end().to_owned()));
                }
                Ok(())
            };
            tokio::try_join!(stdout.read_to_end(&mut printed), listen)?;
        }
        match child.wait().await?.success() {
            true => Ok(String::from_utf8_lossy(&printed).into_owned()),
            false => Err(Error::retry(format!("`{self}` failed:\n{}", messages.join("\n")))),
        }
    }
}

/// So that a POSIX shell would read it back unchanged.
impl Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("gcloud")?;
        self.0.iter().try_for_each(|word| write!(f, " {}", quoted(word)))
    }
}

impl Call {
    pub(super) fn get(api: &'static str, path: String) -> Self {
        Self { method: Method::GET, api, path, body: None }
    }

    /// Follows gcloud's own setting for a private or regional endpoint.
    fn url(&self) -> String {
        let setting = format!("CLOUDSDK_API_ENDPOINT_OVERRIDES_{}", self.api.to_uppercase());
        let origin = variable(&setting).unwrap_or(format!("https://{}.googleapis.com", self.api));
        format!("{}/{}", origin.trim_end_matches('/'), self.path)
    }
}

/// As a command that does the same.
impl Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let signed = r#"-H "authorization: Bearer $(gcloud auth print-access-token)""#;
        write!(f, "curl -X {} {} {signed}", self.method, quoted(&self.url()))?;
        self.body.iter().try_for_each(|body| write!(f, " --json {}", quoted(&body.to_string())))
    }
}

fn quoted(word: &str) -> String {
    match word.chars().all(|c| c.is_ascii_alphanumeric() || "_./:=,@-".contains(c)) {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

/// The text at a JSON pointer, or none. Google's APIs leave out whatever is empty.
pub(super) fn text<'a>(json: &'a Json, pointer: &str) -> &'a str {
    json.pointer(pointer).and_then(Json::as_str).unwrap_or_default()
}

/// The items at a JSON pointer, or none.
pub(super) fn items<'a>(json: &'a Json, pointer: &str) -> &'a [Json] {
    json.pointer(pointer).and_then(Json::as_array).map_or(&[], Vec::as_slice)
}

/// The resource of a list whose name ends in `/` and `end`.
pub(super) fn named<'a>(list: &'a Json, end: &str) -> Option<&'a Json> {
    let end = format!("/{end}");
    items(list, "").iter().find(|item| text(item, "/name").ends_with(&end))
}

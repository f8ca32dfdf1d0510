//! A URL with placeholders, in which data stays text.

use url::Url;

use super::Compiler;
use crate::base::text::url_encoded;
use crate::expr::{Expr, Piece, Scope, Text, Vocabulary};
use crate::outside::is_loopback;

pub(crate) struct Address(Text);

impl Address {
    pub(crate) fn compile(compiler: &mut Compiler, text: &str) -> Option<Self> {
        let address = compiler.parse("url", |names| Self::parse(text, names))?;
        if address.origin().is_some_and(|url| url.scheme() == "http" && !is_loopback(&url)) {
            compiler.warn(
                &["url"],
                "with http:// anyone on the way can read the request; use https://",
            );
        }
        Some(address)
    }

    /// No error quotes the URL, in which someone may have left a secret.
    pub(crate) fn parse(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        let text = Text::parse(text.trim(), vocabulary);
        let address = Self(text.map_err(|error| format!("`url` is wrong: {error}"))?);
        address.problem().map_or(Ok(address), |problem| Err(problem.into()))
    }

    fn problem(&self) -> Option<&'static str> {
        let (outline, head) = (self.0.outline(), self.head());
        let authority = head.split_once("://").map_or(head.as_str(), |(_, rest)| rest);
        let is_sound = match Url::parse(&outline.replace('*', "x")) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => true,
            // A variable may hold all of it, or a port.
            _ => outline.starts_with('*') || outline.starts_with("http") && authority.contains('*'),
        };
        Some(if outline.starts_with("env.") {
            "`url` is text, so a variable goes in braces: \"{env.NAME}\""
        } else if self.has_data() && !authority.contains(['/', '?']) {
            "data cannot pick the scheme or the host of `url`; put a `/` before the first \
             placeholder that is not from `env`"
        } else if outline.contains(|c: char| c.is_control() || c == '\\') {
            "`url` has a line break, a tab or a backslash"
        } else if outline.contains('#') {
            "a `#` and all after it would not be sent; write `%23`"
        } else if !is_sound {
            "`url` is no URL; it starts as in https://example.com/"
        } else {
            return None;
        })
    }

    /// The outline, up to the first placeholder that has data.
    fn head(&self) -> String {
        let pieces = self.0.0.iter().take_while(|piece| !piece.is_data());
        pieces.map(|piece| if let Piece::Fixed(text) = piece { text } else { "*" }).collect()
    }

    pub(crate) fn has_data(&self) -> bool {
        self.0.0.iter().any(Piece::is_data)
    }

    /// Its scheme and host, if the configuration has those.
    pub(crate) fn origin(&self) -> Option<Url> {
        Url::parse(&self.head())
            .ok()
            .filter(|url| url.host_str().is_some_and(|it| !it.contains('*')))
    }

    /// With `*` for each placeholder.
    pub(crate) fn outline(&self) -> String {
        self.0.outline()
    }

    pub(crate) fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.0.exprs()
    }

    /// `None` if a placeholder names nothing. Left out, it could name a whole collection.
    pub(crate) fn eval(&self, scope: &Scope) -> Result<Option<String>, String> {
        let (mut url, mut starts) = (String::new(), Vec::new());
        for piece in &self.0.0 {
            let is_in_query = url.contains('?');
            let text = piece.eval(scope)?.filter(|text| is_in_query || !text.is_empty());
            let Some(text) = text else { return Ok(None) };
            starts.extend((piece.is_data() && !is_in_query).then_some(url.len()));
            match piece {
                Piece::Value(_) if piece.is_data() || is_in_query => {
                    url.extend([url_encoded(&text).to_string()])
                }
                _ => url.push_str(&text),
            }
        }
        let is_dots = |start: &usize| {
            let from = url[..*start].rfind(['/', '\\']).map_or(0, |slash| slash + 1);
            let segment = url[from..].split(['/', '\\', '?']).next().unwrap_or_default();
            matches!(segment.to_ascii_lowercase().replace("%2e", ".").as_str(), "." | "..")
        };
        // A variable can leave the host open, which `check` could not see.
        let origin = |url: &str| Url::parse(url).ok().map(|url| url.origin());
        if starts.iter().any(is_dots) {
            Err("a placeholder gives `.` or `..`, which would lead out of its segment".into())
        } else if starts.first().is_some_and(|start| origin(&url[..*start]) != origin(&url)) {
            Err("its variables give no whole host, and data must not pick one".into())
        } else {
            Ok(Some(url))
        }
    }
}

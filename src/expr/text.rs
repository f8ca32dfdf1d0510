//! Text with placeholders, such as a URL.

use super::{Expr, Scope, Types, Vocabulary, placeholder};
use crate::value::Value;
use crate::value::json::Form;

pub(crate) struct Text(pub Vec<Piece>);

pub(crate) enum Piece {
    Fixed(String),
    Value(Expr),
}

impl Text {
    /// `{{` and `}}` are braces. No error quotes the text, in which someone may have left a secret.
    pub(crate) fn parse(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        let (mut pieces, mut rest) = (Vec::new(), text);
        while let Some(first) = rest.chars().next() {
            let is_doubled = "{}".contains(first) && rest[1..].starts_with(first);
            let length = match first {
                _ if is_doubled => 2,
                '$' if rest[1..].starts_with('{') && !rest[1..].starts_with("{{") => {
                    return Err("it has a `$` before a placeholder; write `{…}` alone".into());
                }
                '{' => {
                    placeholder::length(rest).ok_or("it has an unclosed `{`; a brace is `{{`")?
                }
                '}' => return Err("it has a stray `}`; a brace is `}}`".into()),
                other => other.len_utf8(),
            };
            match pieces.last_mut() {
                _ if first == '{' && !is_doubled => {
                    let expr =
                        placeholder::compile(rest[1..length - 1].trim(), vocabulary, SCALAR)?;
                    pieces.push(Piece::Value(expr.giving(SCALAR, "a placeholder")?));
                }
                Some(Piece::Fixed(fixed)) => fixed.push(first),
                _ => pieces.push(Piece::Fixed(first.into())),
            }
            rest = &rest[length..];
        }
        Ok(Self(pieces))
    }

    pub(crate) fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.0.iter().filter_map(|piece| match piece {
            Piece::Value(expr) => Some(expr),
            Piece::Fixed(_) => None,
        })
    }

    /// With `*` for each placeholder.
    pub(crate) fn outline(&self) -> String {
        self.0.iter().map(|piece| if let Piece::Fixed(text) = piece { text } else { "*" }).collect()
    }
}

const SCALAR: Types = Types::TEXT.or(Types::NUMBER).or(Types::BOOL).or(Types::TIME);

impl Piece {
    /// `None` for null.
    pub(crate) fn eval(&self, scope: &Scope) -> Result<Option<String>, String> {
        match self {
            Self::Fixed(text) => Ok(Some(text.clone())),
            Self::Value(expr) => match expr.eval(scope)? {
                value if SCALAR.or(Types::NULL).meets(Types::of(&value)) => Ok(as_text(value)),
                other => {
                    Err(format!("a placeholder takes text or a number, not {}", other.type_name()))
                }
            },
        }
    }

    /// Whether a document, or whoever writes one, has a say in it.
    pub(crate) fn is_data(&self) -> bool {
        matches!(self, Self::Value(expr) if !expr.is_configured())
    }
}

/// For a place that takes only text: a time as in RFC 3339, and a list or a map as JSON.
pub(crate) fn as_text(value: Value) -> Option<String> {
    match Form::Plain.encode(&value.normalized()) {
        serde_json::Value::Null => None,
        serde_json::Value::String(text) => Some(text),
        other => Some(other.to_string()),
    }
}

//! Field names with placeholders, such as `votes.{doc.option}`.

use std::collections::BTreeSet;
use std::fmt;

use super::{Expr, Scope, Types, Vocabulary, placeholder};
use crate::base::text::{excerpt, squeezed};
use crate::event::escape_name;
use crate::route::{FieldPattern, Glob};
use crate::value::{FieldPath, Value, is_reserved};

/// How many fields data may name at once. Firestore takes as many transforms on a document.
pub(crate) const MAX_COMPUTED_FIELDS: usize = 500;
/// What `key` takes.
pub(crate) const KEYS: Types =
    Types::TEXT.or(Types::NUMBER).or(Types::BOOL).or(Types::TIME).or(Types::OTHER);

#[derive(Clone, Debug)]
pub(crate) struct FieldName {
    segments: Vec<Vec<Part>>,
    pattern: FieldPattern,
    /// The field, if there is no placeholder.
    literal: Option<FieldPath>,
}

#[derive(Clone, Debug)]
enum Part {
    Text(String),
    /// With its text.
    Expr(Expr, String),
}

impl FieldName {
    /// Parses dotted names. What is in backticks is taken as it is, and so are `{{` and `}}`.
    pub(crate) fn parse(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        let wrong = |problem: &str| format!("the field `{}` {problem}", excerpt(text));
        let (mut segments, mut parts) = (Vec::new(), Vec::new());
        let (mut chars, mut quoted) = (text.chars(), false);
        loop {
            let rest = chars.as_str();
            let Some(mut c) = chars.next() else { break };
            match c {
                '\\' if quoted => c = chars.next().unwrap_or(c),
                '`' => {
                    quoted = !quoted;
                    continue;
                }
                _ if quoted => {}
                '.' => {
                    segments.push(std::mem::take(&mut parts));
                    continue;
                }
                '{' | '}' if chars.as_str().starts_with(c) => _ = chars.next(),
                '{' => {
                    let length = placeholder::length(rest);
                    let length =
                        length.ok_or_else(|| wrong("has an unclosed `{`; a brace is `{{`"))?;
                    let inner = rest[1..length - 1].trim();
                    let expr = placeholder::compile(inner, vocabulary, KEYS)?;
                    parts.push(Part::Expr(expr, squeezed(inner)));
                    chars = rest[length..].chars();
                    continue;
                }
                _ => {}
            }
            match parts.last_mut() {
                Some(Part::Text(text)) => text.push(c),
                _ => parts.push(Part::Text(c.into())),
            }
        }
        segments.push(parts);
        if quoted {
            return Err(wrong("has an unclosed backtick"));
        }
        let pattern = FieldPattern(segments.iter().map(|parts| glob(parts)).collect());
        let sample = pattern.0.iter().map(|glob| glob.literal().unwrap_or("x").to_owned());
        let sample = FieldPath::legal(sample.collect()).map_err(wrong)?;
        Ok(Self { segments, literal: pattern.is_literal().then_some(sample), pattern })
    }

    pub(crate) fn literal(&self) -> Option<&FieldPath> {
        self.literal.as_ref()
    }

    /// Matches every field that it can give.
    pub(crate) fn pattern(&self) -> &FieldPattern {
        &self.pattern
    }

    pub(crate) fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.segments.iter().flatten().filter_map(|part| match part {
            Part::Expr(expr, _) => Some(expr),
            Part::Text(_) => None,
        })
    }

    /// Whether one is the other or lies inside it, whatever the data.
    pub(crate) fn always_overlaps(&self, other: &Self) -> bool {
        self.names().zip(other.names()).all(|(a, b)| a == b)
    }

    /// Each segment as it could have been written.
    fn names(&self) -> impl Iterator<Item = String> {
        let part = |part: &Part| match part {
            Part::Text(text) => FieldPath::of([text]).to_string(),
            Part::Expr(_, text) => format!("{{{text}}}"),
        };
        self.segments.iter().map(move |parts| parts.iter().map(part).collect())
    }

    /// Puts names without placeholders first, in the order of their fields.
    pub(crate) fn sort_key(&self) -> (bool, FieldPath, String) {
        (self.literal.is_none(), self.pattern.root(), self.to_string())
    }

    /// The fields that it names for one source, in order. A list gives one for each item, and
    /// null gives none. What can name no field draws a warning about `setting`.
    pub(crate) fn fields(&self, setting: &str, scope: &Scope) -> Vec<FieldPath> {
        if let Some(field) = &self.literal {
            return vec![field.clone()];
        }
        let left_out =
            |why: &str| scope.warnings.add(format!("`{setting}.{self}` leaves out a key: {why}"));
        let paths = self.paths(scope, &left_out);
        let paths =
            scope.warnings.check(format_args!("{setting}.{self}"), paths).unwrap_or_default();
        let legal =
            |names| FieldPath::legal(names).map_err(|why| left_out(&format!("the field {why}")));
        paths.into_iter().filter_map(|names| legal(names).ok()).collect()
    }

    /// Whether `fields`, with a value of `size` in each, take at most `room` bytes. Warns if not.
    pub(crate) fn fits(
        &self,
        setting: &str,
        fields: &[FieldPath],
        size: usize,
        room: usize,
        scope: &Scope,
    ) -> bool {
        let names = fields.iter().flat_map(FieldPath::names).map(String::len).sum::<usize>();
        let fits = self.literal.is_some() || size.saturating_mul(fields.len()) + names <= room;
        if !fits {
            scope
                .warnings
                .add(format!("`{setting}.{self}` failed: its fields would take over {room} bytes"));
        }
        fits
    }

    /// The warning for a field that it gave, and that something else writes or reads.
    pub(crate) fn in_use(&self, setting: &str) -> String {
        format!("`{setting}.{self}` leaves out a key: its field is already in use")
    }

    fn paths(
        &self,
        scope: &Scope,
        left_out: &dyn Fn(&str),
    ) -> Result<BTreeSet<Vec<String>>, String> {
        let mut paths = BTreeSet::from([Vec::new()]);
        for parts in &self.segments {
            for (position, part) in parts.iter().enumerate() {
                let texts: BTreeSet<_> = match part {
                    Part::Text(text) => [text.clone()].into(),
                    Part::Expr(expr, _) => {
                        let items = expr.eval(scope)?.into_items().into_iter();
                        let keys = items.filter(|item| *item != Value::Null).map(key);
                        keys.filter_map(|key| key.map_err(|why| left_out(&why)).ok()).collect()
                    }
                };
                if paths.len().saturating_mul(texts.len()) > MAX_COMPUTED_FIELDS {
                    return Err(format!("the lists name more than {MAX_COMPUTED_FIELDS} fields"));
                }
                let extend = |path: &Vec<String>, text: &String| {
                    let mut path = path.clone();
                    match path.last_mut().filter(|_| position > 0) {
                        Some(name) => name.push_str(text),
                        None => path.push(text.clone()),
                    }
                    path
                };
                let longer =
                    paths.iter().flat_map(|path| texts.iter().map(|text| extend(path, text)));
                paths = longer.collect();
            }
        }
        Ok(paths)
    }
}

impl fmt::Display for FieldName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.names().collect::<Vec<_>>().join("."))
    }
}

fn glob(parts: &[Part]) -> Glob {
    let text = |part: Option<&Part>| match part {
        Some(Part::Text(text)) => text.clone(),
        _ => String::new(),
    };
    match parts {
        [] | [Part::Text(_)] => Glob::Literal(text(parts.first())),
        _ => Glob::One { prefix: text(parts.first()), suffix: text(parts.last()) },
    }
}

/// A value as a map key that Firestore accepts.
pub(crate) fn key(value: Value) -> Result<String, String> {
    let text = match value.normalized() {
        Value::String(text) if is_reserved(&text) => escape_name(&text),
        Value::String(text) | Value::Reference(text) => text,
        Value::Bool(b) => b.to_string(),
        Value::Integer(n) => n.to_string(),
        Value::Double(x) => format!("{x:?}").replace("inf", "Infinity"),
        Value::Timestamp(time) => time.to_string(),
        other => return Err(format!("{} cannot be a key", other.type_name())),
    };
    // The whole field path, of which the key is a part, may take 1,500 bytes.
    match text.len() {
        0 => Err("empty text cannot be a key".into()),
        1..=1000 => Ok(text),
        _ => Err("a key may have 1,000 bytes".into()),
    }
}

//! Target paths with placeholders.

mod link;
mod range;

use std::collections::BTreeSet;

use super::{Expr, Input, Root, Scope, Types, Vocabulary, placeholder};
use crate::event::{self, BOOKKEEPING, DocPath, Name, escape_id, escape_name};
use crate::route::{Glob, Pattern, Selection};
use crate::value::Value;

pub(crate) use link::{Link, Naming};
pub(crate) use range::Range;

/// Lists in several placeholders multiply; this bounds the memory that takes.
const MAX_PATHS: usize = 100_000;
/// Stand for `*` and `**` in a path that is being built. Data never gives these IDs.
const ONE: &str = ".";
const MANY: &str = "..";

/// A path such as `users/{doc.authorId}`.
#[derive(Clone, Debug)]
pub(crate) struct Template {
    segments: Vec<Vec<Part>>,
    database: String,
}

#[derive(Clone, Debug)]
enum Part {
    Text(String),
    Wildcard(String),
    /// A `**` wildcard that fills a segment, and so stands for all of its own.
    Segments {
        name: String,
        odd: bool,
    },
    Expr(Expr),
    /// `*` and `**`, in a `Range`.
    One,
    Many,
}

impl Template {
    pub(crate) fn document(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        let template = Self::parse(text, vocabulary, false)?;
        if let Some(expr) = template.exprs().next().filter(|_| template.is_reference()) {
            let whole = "a placeholder that is the whole path, as `{ref(…)}` can be,";
            Types::OTHER.or(Types::LIST).admit(expr.gives, whole)?;
        }
        if template.is_reference() || !template.is_odd() {
            return Ok(template);
        }
        Err(match template.parts().find(|part| matches!(part, Part::Segments { .. })) {
            Some(Part::Segments { name, .. }) => format!(
                "`{text}` names a collection, since `{{{name}}}` is several segments; `{{params.{name}}}` makes them one ID"
            ),
            _ => format!(
                "`{text}` names a collection; a target is a document, such as `{text}/total`"
            ),
        })
    }

    pub(crate) fn collection(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        let template = Self::parse(text, vocabulary, false)?;
        match template.is_odd() {
            true if template.is_reference() => {
                Err(format!("`{text}` would let data pick any collection; start it with a name"))
            }
            true => Ok(template),
            false => {
                Err(format!("`{text}` names a document, not a collection; drop its last segment"))
            }
        }
    }

    fn parse(text: &str, vocabulary: &Vocabulary, is_range: bool) -> Result<Self, String> {
        let trimmed = text.trim_matches('/');
        if trimmed != text {
            return Err(format!("`{text}` has a slash at its edge; did you mean `{trimmed}`?"));
        }
        if text.contains("${") {
            return Err(format!("`{text}` has a `$` before a placeholder; write `{{…}}` alone"));
        }
        let mut segments = vec![Vec::new()];
        let mut rest = text;
        while let Some((first, parts)) = rest.chars().next().zip(segments.last_mut()) {
            let length = match first {
                '{' => placeholder::length(rest)
                    .ok_or_else(|| format!("`{text}` has an unclosed `{{`"))?,
                '*' if is_range => rest.find(|c| c != '*').unwrap_or(rest.len()),
                '}' | '*' => {
                    return Err(format!(
                        "`{text}` has a stray `{first}`; a placeholder is `{{name}}`"
                    ));
                }
                '/' => 1,
                _ => rest.find(['{', '}', '*', '/']).unwrap_or(rest.len()),
            };
            let (piece, after) = rest.split_at(length);
            let alone = parts.is_empty() && (after.is_empty() || after.starts_with('/'));
            match first {
                '/' => segments.push(Vec::new()),
                '{' => parts.push(Part::parse(piece[1..length - 1].trim(), alone, vocabulary)?),
                '*' if alone && length == 1 => parts.push(Part::One),
                '*' if alone && length == 2 => parts.push(Part::Many),
                '*' => return Err(format!("in `{text}`, `*` and `**` each take a whole segment")),
                _ => parts.push(Part::Text(piece.to_owned())),
            }
            rest = after;
        }
        let template = Self { segments, database: vocabulary.database.to_owned() };
        let pattern = template.pattern();
        if let Some(problem) = pattern.globs().find_map(|glob| event::id_problem(glob.literal()?)) {
            return Err(format!("`{text}` {problem}"));
        }
        match pattern.first_literal() {
            Some(BOOKKEEPING) => Err(format!("`{text}` is in the service's own collection")),
            _ => Ok(template),
        }
    }

    fn parts(&self) -> impl Iterator<Item = &Part> {
        self.segments.iter().flatten()
    }

    fn is_odd(&self) -> bool {
        let even = self.parts().filter(|part| matches!(part, Part::Segments { odd: false, .. }));
        (self.segments.len() - even.count()) % 2 == 1
    }

    /// Whether one expression is the whole path, so that data picks any document.
    pub(crate) fn is_reference(&self) -> bool {
        matches!(&self.segments[..], [parts] if matches!(parts[..], [Part::Expr(_)]))
    }

    pub(crate) fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.parts().filter_map(|part| match part {
            Part::Expr(expr) => Some(expr),
            _ => None,
        })
    }

    pub(crate) fn reads_fields(&self) -> bool {
        let is_data = |expr: &Expr| expr.is_related() || expr.uses_reply();
        self.exprs().any(|expr| expr.fields().next().is_some() || is_data(expr))
    }

    pub(crate) fn has_wildcard(&self) -> bool {
        self.parts().any(|part| matches!(part, Part::Wildcard(_) | Part::Segments { .. }))
    }

    /// Whether the path takes anything from an ID or a field, as one to a user or a post does.
    pub(crate) fn names_an_entity(&self) -> bool {
        let general = |input: &Input| {
            let member = input.member_of(Root::Meta);
            input.root == Root::Database
                || matches!(member, Some("collection" | "collectionId" | "createTime"))
        };
        self.parts().any(|part| match part {
            Part::Text(_) | Part::One | Part::Many => false,
            Part::Wildcard(_) | Part::Segments { .. } => true,
            Part::Expr(expr) => !expr.inputs.iter().all(general),
        })
    }

    pub(crate) fn names_its_collection(&self) -> bool {
        matches!(
            self.pattern().globs().collect::<Vec<_>>()[..],
            [.., Glob::Literal(_), Glob::One { .. } | Glob::Literal(_)]
        )
    }

    /// Whether the path alone shows `document` to be a target of some possible source: it is the
    /// one document named, or an entity in a collection that is named.
    pub(crate) fn stands_for(&self, document: &DocPath, source: &Selection) -> bool {
        let mut pattern = self.pattern();
        if pattern.segments.len() == self.segments.len() {
            for (segment, parts) in pattern.segments.iter_mut().zip(&self.segments) {
                if let [Part::Wildcard(name)] = &parts[..] {
                    segment.name = Some(name.clone());
                }
            }
        }
        self.names_its_collection()
            && (self.names_an_entity() || self.exprs().next().is_none())
            && pattern.captures(document).is_some_and(|captures| source.could_capture(&captures))
    }

    /// A pattern that matches every path that this can give.
    pub(crate) fn pattern(&self) -> Pattern {
        let text = |part: Option<&Part>| match part {
            Some(Part::Text(text)) => text.clone(),
            _ => String::new(),
        };
        let glob = |parts: &Vec<Part>| match &parts[..] {
            [] | [Part::Text(_)] => Glob::Literal(text(parts.first())),
            [Part::Segments { .. } | Part::Many] => Glob::Many,
            _ if self.is_reference() => Glob::Many,
            _ => around(text(parts.first()), text(parts.last())),
        };
        let mut globs: Vec<_> = self.segments.iter().map(glob).collect();
        let is_many = |glob: &Glob| *glob == Glob::Many;
        if let Some((first, last)) =
            globs.iter().position(is_many).zip(globs.iter().rposition(is_many))
        {
            globs.drain(first..last);
        }
        Pattern::of(globs)
    }

    /// The documents that this names for one source, without repeats.
    pub(crate) fn documents(&self, scope: &Scope) -> Result<Vec<DocPath>, String> {
        let paths = match self.exprs().next().filter(|_| self.is_reference()) {
            Some(expr) => items(expr.eval(scope)?).map(|item| self.referenced(item)).collect(),
            None => self.paths(scope),
        };
        // The path is made of document contents, so the error does not quote it.
        let parse = |path: String| {
            DocPath::parse_outside_bookkeeping(&path)
                .map_err(|_| "the path names no legal document".into())
        };
        paths?.into_iter().map(parse).collect()
    }

    /// The one document that this names, if any. A reference in the place of the ID names its
    /// document, provided that the path could.
    pub(crate) fn one_document(&self, scope: &Scope) -> Result<Option<DocPath>, String> {
        if let [_, .., last] = &self.segments[..]
            && let [Part::Expr(id)] = &last[..]
            && let reference @ Value::Reference(_) = id.eval(scope)?
        {
            let path = self.referenced(reference)?;
            let mut holder = self.clone();
            holder.segments.pop();
            let collection = holder.one_collection(scope)?;
            let path = DocPath::parse(&path)?;
            return match collection.as_deref() == Some(path.collection()) {
                true => Ok(Some(path)),
                false => Err("the reference is to a document of another collection".into()),
            };
        }
        match &self.documents(scope)?[..] {
            [_, _, ..] => Err("a list names several documents, and a read is of one".into()),
            found => Ok(found.first().cloned()),
        }
    }

    /// The one collection that this names, if any.
    pub(crate) fn one_collection(&self, scope: &Scope) -> Result<Option<String>, String> {
        let mut paths = self.paths(scope)?;
        let legal =
            |path: &String| DocPath::parse_outside_bookkeeping(&format!("{path}/x")).is_ok();
        match paths.len() <= 1 && paths.iter().all(legal) {
            true => Ok(paths.pop_first()),
            false => Err("the path does not name one legal collection".into()),
        }
    }

    fn referenced(&self, value: Value) -> Result<String, String> {
        let Value::Reference(name) = value else {
            return Err(format!(
                "a whole-path placeholder takes a reference, not {}",
                value.type_name()
            ));
        };
        let name = Name::parse(&name).ok().filter(|name| name.database == self.database);
        Ok(name.ok_or("the reference is to no document of this database")?.path.to_string())
    }

    fn paths(&self, scope: &Scope) -> Result<BTreeSet<String>, String> {
        let mut paths = BTreeSet::from([String::new()]);
        for parts in &self.segments {
            let mut ids = BTreeSet::from([String::new()]);
            for part in parts {
                ids = product(&ids, &part.texts(scope)?, |a, b| [a, b].concat())?;
            }
            let verbatim = matches!(parts[..], [Part::Segments { .. } | Part::One | Part::Many]);
            paths = product(&paths, &ids, |path, id| match (path, id) {
                (_, "") => path.to_owned(),
                ("", BOOKKEEPING) => id.replacen('_', "%5F", 1),
                ("", _) if verbatim => id.to_owned(),
                ("", _) => escape_name(id),
                _ if verbatim => format!("{path}/{id}"),
                _ if path.split('/').count() % 2 == 0 => format!("{path}/{}", escape_name(id)),
                _ => format!("{path}/{}", escape_id(id)),
            })?;
        }
        paths.remove("");
        Ok(paths)
    }
}

impl Part {
    fn parse(text: &str, alone: bool, vocabulary: &Vocabulary) -> Result<Self, String> {
        let patterns = vocabulary.source.patterns.iter();
        let mut segments =
            patterns.flat_map(|p| p.segments.iter().map(move |segment| (p, segment)));
        Ok(match segments.find(|(_, segment)| segment.name.as_deref() == Some(text)) {
            Some((pattern, segment)) if alone && segment.glob == Glob::Many => {
                Self::Segments { name: text.to_owned(), odd: pattern.fixed() % 2 == 1 }
            }
            Some(_) => Self::Wildcard(text.to_owned()),
            None => Self::Expr(placeholder::compile(text, vocabulary, Types::OTHER)?),
        })
    }

    fn texts(&self, scope: &Scope) -> Result<BTreeSet<String>, String> {
        let wildcard = |name| scope.param(name).map(str::to_owned).into_iter();
        match self {
            Self::Text(text) => Ok([text.clone()].into()),
            Self::Wildcard(name) => Ok(wildcard(name).filter(|text| !text.is_empty()).collect()),
            Self::Segments { name, .. } => Ok(wildcard(name).collect()),
            Self::One => Ok([ONE.to_owned()].into()),
            Self::Many => Ok([MANY.to_owned()].into()),
            Self::Expr(expr) => items(expr.eval(scope)?).map(id_text).collect(),
        }
    }
}

/// A segment that has data between two texts. If it needs escaping, so may they.
fn around(prefix: String, suffix: String) -> Glob {
    let fragile = prefix.starts_with(['_', '.']) || suffix.ends_with(['_', '.']);
    match fragile || prefix.contains('%') || suffix.contains('%') {
        true => Glob::ANY,
        false => Glob::One { prefix, suffix },
    }
}

/// The items of a list, or the one value, without those that name nothing.
fn items(value: Value) -> impl Iterator<Item = Value> {
    value.into_items().into_iter().filter(|item| *item != Value::Null && item.as_str() != Some(""))
}

fn id_text(value: Value) -> Result<String, String> {
    match value.normalized() {
        Value::String(text) => Ok(text),
        Value::Integer(n) => Ok(n.to_string()),
        Value::Bool(b) => Ok(b.to_string()),
        other => {
            let fix = match other {
                Value::Reference(_) => "; a reference has `.id`",
                _ => Types::of(&other).way_to(Types::TEXT),
            };
            Err(format!(
                "a placeholder takes a string or an integer, not {}{fix}",
                other.type_name()
            ))
        }
    }
}

fn product(
    left: &BTreeSet<String>,
    right: &BTreeSet<String>,
    join: impl Fn(&str, &str) -> String + Copy,
) -> Result<BTreeSet<String>, String> {
    let bytes = |set: &BTreeSet<String>| set.iter().map(String::len).sum::<usize>();
    let joined = bytes(left).saturating_mul(right.len()) + bytes(right).saturating_mul(left.len());
    if left.len().saturating_mul(right.len()) > MAX_PATHS || joined > MAX_PATHS * 100 {
        return Err(format!("the lists name more than {MAX_PATHS} targets, or 10 MB of paths"));
    }
    Ok(left.iter().flat_map(|a| right.iter().map(move |b| join(a, b))).collect())
}

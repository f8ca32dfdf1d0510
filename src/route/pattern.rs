//! Eventarc's path patterns: parsing and matching.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::Captures;
use crate::event::{BOOKKEEPING, DocPath, id_problem};

/// Firestore nests 100 collections at most.
const MAX_SEGMENTS: usize = 200;

/// A pattern that can name a document, such as `users/{uid}/{rest=**}`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pattern {
    pub segments: Vec<Segment>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Segment {
    pub name: Option<String>,
    pub glob: Glob,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Glob {
    Literal(String),
    /// One segment, `prefix*suffix`.
    One {
        prefix: String,
        suffix: String,
    },
    /// Zero or more segments, `**`.
    Many,
}

impl Glob {
    pub(crate) const ANY: Self = Self::One { prefix: String::new(), suffix: String::new() };

    pub(super) fn matches(&self, id: &str) -> bool {
        match self {
            Self::Literal(text) => text == id,
            Self::One { prefix, suffix } => {
                id.strip_prefix(prefix.as_str()).is_some_and(|rest| rest.ends_with(suffix.as_str()))
            }
            Self::Many => true,
        }
    }

    pub(crate) fn literal(&self) -> Option<&str> {
        match self {
            Self::Literal(text) => Some(text),
            _ => None,
        }
    }

    fn parse(text: &str) -> Result<Self, String> {
        if text.contains(['{', '}']) {
            return Err(
                "a wildcard takes a whole segment, as in `{id}` or `{id=file-*.txt}`".into()
            );
        }
        match text.split_once('*') {
            Some(("", "*")) => Ok(Self::Many),
            Some((_, suffix)) if suffix.contains('*') => {
                Err("a segment takes one `*`, or is `**` alone".into())
            }
            Some((prefix, suffix)) => {
                Ok(Self::One { prefix: prefix.into(), suffix: suffix.into() })
            }
            None => match id_problem(text) {
                Some(problem) => Err(format!("it {problem}")),
                None => Ok(Self::Literal(text.into())),
            },
        }
    }
}

impl Segment {
    fn parse(text: &str) -> Result<Self, String> {
        let Some(inner) = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) else {
            return Ok(Self { name: None, glob: Glob::parse(text)? });
        };
        let (name, glob) = inner.split_once('=').unwrap_or((inner, "*"));
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            return Err("a wildcard's name takes letters, digits and `_`, as in `{user_id}`".into());
        }
        Ok(Self { name: Some(name.to_owned()), glob: Glob::parse(glob)? })
    }
}

impl Pattern {
    pub(crate) fn of(globs: impl IntoIterator<Item = Glob>) -> Self {
        Self { segments: globs.into_iter().map(|glob| Segment { name: None, glob }).collect() }
    }

    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let trimmed = text.trim_matches('/');
        if trimmed != text && !trimmed.is_empty() {
            return Err(format!("`{text}` has a slash at its edge; did you mean `{trimmed}`?"));
        }
        let segments = text.split('/').map(Segment::parse).collect::<Result<_, _>>();
        let pattern =
            Self { segments: segments.map_err(|e| format!("bad pattern `{text}`: {e}"))? };
        let names: Vec<_> = pattern.names().collect();
        let repeated = names.iter().enumerate().find(|(i, name)| names[..*i].contains(name));
        let many = pattern.globs().filter(|glob| **glob == Glob::Many).count();
        let problem = if pattern.segments.len() > MAX_SEGMENTS {
            "is deeper than any document".to_owned()
        } else if let Some((_, name)) = repeated {
            format!("has two wildcards named `{name}`; rename one")
        } else if many > 1 {
            "has more than one `**`; list several patterns instead".to_owned()
        } else if many == 0 && pattern.segments.len() % 2 == 1 {
            format!("names a collection; did you mean `{text}/{{id}}`?")
        } else if pattern.first_literal() == Some(BOOKKEEPING) {
            "is in the service's own collection, which no rule may watch".to_owned()
        } else {
            return Ok(pattern);
        };
        Err(format!("`{text}` {problem}"))
    }

    /// The documents of the collections that this names.
    pub(crate) fn with_any_id(mut self) -> Self {
        self.segments.push(Segment { name: None, glob: Glob::ANY });
        self
    }

    /// The pattern with these wildcards fixed. `None` if it lacks one of them.
    pub(crate) fn bound(&self, values: &Captures) -> Option<Self> {
        let globs = self.segments.iter().flat_map(|Segment { name, glob }| {
            match values.iter().find(|(bound, _)| Some(bound) == name.as_ref()) {
                Some((_, ids)) => {
                    let ids = ids.split('/').filter(|id| !id.is_empty());
                    ids.map(|id| Glob::Literal(id.to_owned())).collect()
                }
                None => vec![glob.clone()],
            }
        });
        let has_all = values.iter().all(|(bound, _)| self.names().any(|name| name == bound));
        let bound = Self::of(globs);
        let is_legal = bound.segments.len() % 2 == 0 || bound.fixed() < bound.segments.len();
        (has_all && is_legal && !bound.segments.is_empty()).then_some(bound)
    }

    pub(crate) fn globs(
        &self,
    ) -> impl DoubleEndedIterator<Item = &Glob> + ExactSizeIterator + Clone {
        self.segments.iter().map(|segment| &segment.glob)
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.segments.iter().filter_map(|segment| segment.name.as_deref())
    }

    pub(crate) fn first_literal(&self) -> Option<&str> {
        self.globs().next()?.literal()
    }

    pub(crate) fn matches(&self, path: &DocPath) -> bool {
        self.walk(path, None)
    }

    pub(crate) fn captures(&self, path: &DocPath) -> Option<Captures> {
        let mut captures = Captures::new();
        self.walk(path, Some(&mut captures)).then_some(captures)
    }

    fn walk(&self, path: &DocPath, mut captures: Option<&mut Captures>) -> bool {
        let spare = (path.segment_count() + 1).checked_sub(self.segments.len());
        let Some(spare) = spare.filter(|_| !path.is_bookkeeping()) else { return false };
        let mut ids = path.segments();
        for Segment { name, glob } in &self.segments {
            let value = match glob {
                Glob::Many => Cow::Owned(ids.by_ref().take(spare).collect::<Vec<_>>().join("/")),
                _ => match ids.next().filter(|id| glob.matches(id)) {
                    Some(id) => Cow::Borrowed(id),
                    None => return false,
                },
            };
            if let Some((name, captures)) = name.as_ref().zip(captures.as_mut()) {
                captures.push((name.clone(), value.into_owned()));
            }
        }
        ids.next().is_none()
    }
}

impl fmt::Display for Glob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Literal(text) => f.write_str(text),
            Self::One { prefix, suffix } => write!(f, "{prefix}*{suffix}"),
            Self::Many => f.write_str("**"),
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let segments = self.segments.iter().map(|Segment { name, glob }| match name {
            Some(name) if *glob == Glob::ANY => format!("{{{name}}}"),
            Some(name) => format!("{{{name}={glob}}}"),
            None => glob.to_string(),
        });
        f.write_str(&segments.collect::<Vec<_>>().join("/"))
    }
}

impl Serialize for Pattern {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Without the checks on what a user writes: a target's pattern need not pass them.
impl<'de> Deserialize<'de> for Pattern {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let segments = text.split('/').map(Segment::parse).collect::<Result<_, _>>();
        Ok(Self { segments: segments.map_err(de::Error::custom)? })
    }
}

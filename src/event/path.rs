//! Document paths and names.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use crate::base::text::excerpt;
use crate::value::{Value, is_reserved};

/// The service's own top-level collection.
pub(crate) const BOOKKEEPING: &str = "_afterwrite";

const MAX_ID_BYTES: usize = 1500;
const MAX_PATH_BYTES: usize = 6 * 1024;

/// A legal path to a document, such as `users/ada`. Ordered as Firestore orders names.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DocPath(Arc<str>);

impl DocPath {
    pub(crate) fn parse(path: &str) -> Result<Self, String> {
        match count_ids(path)? % 2 {
            0 => Ok(Self(path.into())),
            _ => Err(format!("`{}` names a collection, not a document", excerpt(path))),
        }
    }

    /// Parses a path that a rule or a handler may touch.
    pub(crate) fn parse_outside_bookkeeping(path: &str) -> Result<Self, String> {
        let path = Self::parse(path)?;
        match path.is_bookkeeping() {
            true => Err(format!("`{BOOKKEEPING}` is the service's own collection")),
            false => Ok(path),
        }
    }

    /// A document directly in the service's own collection.
    pub(crate) fn bookkeeping(id: &str) -> Self {
        Self(format!("{BOOKKEEPING}/{id}").into())
    }

    /// A document below this one. Both names must be legal IDs.
    pub(crate) fn child(&self, collection: &str, id: &str) -> Self {
        Self([&self.0, collection, id].join("/").into())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn segments(&self) -> std::str::Split<'_, char> {
        self.0.split('/')
    }

    pub(crate) fn segment_count(&self) -> usize {
        1 + self.0.bytes().filter(|byte| *byte == b'/').count()
    }

    pub(crate) fn id(&self) -> &str {
        self.segments().next_back().unwrap_or_default()
    }

    /// The path of the collection that holds this document.
    pub(crate) fn collection(&self) -> &str {
        self.0.rsplit_once('/').map_or("", |(collection, _)| collection)
    }

    pub(crate) fn collection_id(&self) -> &str {
        self.segments().nth_back(1).unwrap_or_default()
    }

    pub(crate) fn parent(&self) -> Option<Self> {
        self.collection().rsplit_once('/').map(|(parent, _)| Self(parent.into()))
    }

    /// A reference to it. `database` is `projects/P/databases/D`.
    pub(crate) fn reference(&self, database: &str) -> Value {
        Value::Reference(format!("{database}/documents/{self}"))
    }

    /// Whether this lies below the document or collection at `ancestor`.
    pub(crate) fn is_below(&self, ancestor: &str) -> bool {
        self.0.strip_prefix(ancestor).is_some_and(|rest| rest.starts_with('/'))
    }

    pub(crate) fn is_bookkeeping(&self) -> bool {
        self.is_below(BOOKKEEPING)
    }
}

/// Counts the segments of a document or collection path, all of which must be legal IDs.
pub(crate) fn count_ids(path: &str) -> Result<usize, String> {
    let counted = match path.len() > MAX_PATH_BYTES {
        true => Err("is longer than 6 KiB"),
        false => path.split('/').try_fold(0, |count, id| id_problem(id).map_or(Ok(count + 1), Err)),
    };
    counted.map_err(|problem| format!("the path `{}` {problem}", excerpt(path)))
}

pub(crate) fn id_problem(id: &str) -> Option<&'static str> {
    match id {
        "" => Some("has an empty segment"),
        "." | ".." => Some("has a segment `.` or `..`"),
        _ if is_reserved(id) && number_in(id).is_none() => {
            Some("has a segment of the reserved form `__x__`")
        }
        _ if id.len() > MAX_ID_BYTES => Some("has a segment longer than 1,500 bytes"),
        _ => None,
    }
}

/// Documents that came from Datastore have numbers for IDs, which read as `__id7__`.
fn number_in(id: &str) -> Option<i64> {
    id.strip_prefix("__id")?.strip_suffix("__")?.parse().ok()
}

/// Makes data safe to use as one segment of a path.
///
/// Text that Firestore accepts as an ID is returned as it is. Anything else is
/// percent-encoded, so that it cannot steer a write to another collection.
///
/// ```
/// assert_eq!(afterwrite::escape_id("Zürich"), "Zürich");
/// assert_eq!(afterwrite::escape_id("a/b"), "a%2Fb");
/// assert_eq!(afterwrite::escape_id(".."), "%2E%2E");
/// ```
pub fn escape_id(text: &str) -> String {
    match number_in(text) {
        Some(number) if number != 0 && text == format!("__id{number}__") => text.to_owned(),
        _ => escape_name(text),
    }
}

/// Like `escape_id`, for where `__id7__` is reserved too: a collection's ID, or a map's key.
pub(crate) fn escape_name(text: &str) -> String {
    if !text.contains('/') && !is_reserved(text) && !matches!(text, "." | "..") {
        return text.to_owned();
    }
    let escaped = text.replace('%', "%25").replace('/', "%2F");
    match text {
        "." | ".." => escaped.replace('.', "%2E"),
        _ if is_reserved(text) => escaped.replace('_', "%5F"),
        _ => escaped,
    }
}

impl Ord for DocPath {
    fn cmp(&self, other: &Self) -> Ordering {
        // By segments, which is by bytes with the slash before all others.
        let (a, b) = (self.0.as_bytes(), other.0.as_bytes());
        let rank = |byte: &u8| (*byte != b'/', *byte);
        a.iter()
            .zip(b)
            .find(|(a, b)| a != b)
            .map_or(a.len().cmp(&b.len()), |(a, b)| rank(a).cmp(&rank(b)))
    }
}

impl PartialOrd for DocPath {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for DocPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A document's full name, taken apart.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Name {
    pub project: String,
    pub database: String,
    pub path: DocPath,
}

impl Name {
    pub(crate) fn parse(name: &str) -> Result<Self, String> {
        match name.splitn(6, '/').collect::<Vec<_>>()[..] {
            ["projects", project, "databases", database, "documents", path] => Ok(Self {
                project: project.to_owned(),
                database: database.to_owned(),
                path: DocPath::parse(path)?,
            }),
            _ => Err(format!(
                "the name `{}` is not of the form `projects/P/databases/(default)/documents/PATH`",
                excerpt(name)
            )),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "projects/{}/databases/{}/documents/{}", self.project, self.database, self.path)
    }
}

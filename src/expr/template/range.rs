//! The `from` of a query: a pattern with placeholders, such as `users/{uid}/followers/*`.

use super::{MANY, ONE, Part, Template};
use crate::event::id_problem;
use crate::expr::{Expr, Scope, Vocabulary};
use crate::route::{Glob, Pattern};

#[derive(Clone, Debug)]
pub(crate) struct Range(Template);

impl Range {
    pub(crate) fn parse(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        let mut template = Template::parse(text, vocabulary, true)?;
        let many = template.parts().filter(|part| matches!(part, Part::Many)).count();
        let problem = if many > 1 {
            "has more than one `**`".to_owned()
        } else if template.is_reference() {
            "would let data pick any collection; start it with a name".to_owned()
        } else if many == 0 && template.is_odd() {
            format!("names a collection; did you mean `{text}/*`?")
        } else {
            // What lies below a document does not include it.
            if let Some([Part::Many]) = template.segments.last().map(Vec::as_slice) {
                template.segments.insert(template.segments.len() - 1, vec![Part::One]);
            }
            return Ok(Self(template));
        };
        Err(format!("`{text}` {problem}"))
    }

    pub(crate) fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.0.exprs()
    }

    pub(crate) fn has_wildcard(&self) -> bool {
        self.0.has_wildcard()
    }

    /// Matches all that it can give.
    pub(crate) fn pattern(&self) -> Pattern {
        self.0.pattern()
    }

    /// One of the patterns that it can give, with `filler` for what its placeholders are.
    pub(crate) fn sample(&self, filler: &str) -> Pattern {
        let globs = |parts: &Vec<Part>| match &parts[..] {
            [Part::One] => vec![Glob::ANY],
            [Part::Many] => vec![Glob::Many],
            [Part::Text(text)] => vec![Glob::Literal(text.clone())],
            [Part::Segments { odd: false, .. }] => vec![Glob::Literal(filler.into()); 2],
            _ => vec![Glob::Literal(filler.into())],
        };
        Pattern::of(self.0.segments.iter().flat_map(globs))
    }

    /// A path for each value of its placeholders, and none if one of those is null or empty.
    pub(crate) fn paths(&self, scope: &Scope) -> Result<Vec<String>, String> {
        let is_empty = |part: &Part| match part {
            Part::Segments { name, .. } => scope.param(name) == Some(""),
            _ => false,
        };
        if self.0.parts().any(is_empty) {
            return Ok(Vec::new());
        }
        let paths = self.0.paths(scope)?;
        let mut ids = paths.iter().flat_map(|path| path.split('/'));
        match ids.all(|id| matches!(id, ONE | MANY) || id_problem(id).is_none()) {
            true => Ok(paths.into_iter().collect()),
            // The path is made of document contents, so the error does not quote it.
            false => Err("the path names no legal documents".into()),
        }
    }

    /// What one of those paths matches. An ID that holds a `*` is still just that ID.
    pub(crate) fn pattern_of(path: &str) -> Pattern {
        Pattern::of(path.split('/').map(|id| match id {
            ONE => Glob::ANY,
            MANY => Glob::Many,
            _ => Glob::Literal(id.to_owned()),
        }))
    }
}

//! Where in the documents an expression can have found its value.

use cel::common::ast::IdedExpr;

use super::rewrite::tree::{children, literal_text};
use super::{Expr, Input, Root, Scope, Way};
use crate::event::DocPath;
use crate::value::{FieldPath, Fields, Value};

/// A document that an expression takes something from.
pub(crate) struct Origin {
    pub path: DocPath,
    pub takes_id: bool,
    /// As the expression saw them.
    pub fields: Vec<(FieldPath, Value)>,
}

impl Expr {
    /// Of a document that it takes whole, only the fields that it names count.
    pub(crate) fn origins(&self, scope: &Scope) -> Vec<Origin> {
        let mut named = Vec::new();
        literals(&mut self.tree.clone(), &mut named);
        let mut all = Vec::new();
        for input in &self.inputs {
            if let Some(name) = scope.lacks(input) {
                scope.related.miss(name);
            }
            let names = input.path.names();
            let (snapshots, rest) = match (input.root, names) {
                _ if input.way == Way::Presence => continue,
                (Root::Read, [name, rest @ ..]) => (scope.related.read(name), rest),
                (Root::Item, _) => (scope.related.snapshot_item(), names),
                _ => {
                    all.extend(of_source(input, scope, &named));
                    continue;
                }
            };
            let each = |all| Value::as_array(all).unwrap_or(std::slice::from_ref(all));
            let snapshots = snapshots.map(each).unwrap_or_default().iter();
            all.extend(snapshots.filter_map(|it| of_snapshot(it.as_map()?, rest, &named)));
        }
        all
    }
}

fn literals(tree: &mut IdedExpr, found: &mut Vec<String>) {
    found.extend(literal_text(tree).map(str::to_owned));
    children(tree).into_iter().for_each(|child| literals(child, found));
}

fn taken(data: &Fields, field: &[String], named: &[String]) -> Vec<(FieldPath, Value)> {
    let fields = match field {
        [] => named.iter().map(|name| FieldPath::of([name])).collect(),
        _ => vec![FieldPath::of(field)],
    };
    fields.into_iter().filter_map(|field| Some((field.clone(), field.get(data)?.clone()))).collect()
}

fn of_source(input: &Input, scope: &Scope, named: &[String]) -> Option<Origin> {
    let path = scope.doc.path.clone();
    let fields = |field: &FieldPath| taken(&scope.doc.fields, field.names(), named);
    let (takes_id, fields) = match input.root {
        Root::Doc | Root::After => (false, input.fields().iter().flat_map(fields).collect()),
        Root::Meta | Root::Params => {
            (scope.read(input).ok()?.as_str() == Some(path.id()), Vec::new())
        }
        _ => return None,
    };
    Some(Origin { path, takes_id, fields })
}

fn of_snapshot(snapshot: &Fields, names: &[String], named: &[String]) -> Option<Origin> {
    let path = DocPath::parse_outside_bookkeeping(snapshot.get("path")?.as_str()?).ok()?;
    let data = snapshot.get("data")?.as_map()?;
    let (takes_id, fields) = match names {
        [] => (named.iter().any(|name| name == "id"), taken(data, &[], named)),
        [part, field @ ..] if part == "data" => (false, taken(data, field, named)),
        [part, ..] => (part == "id", Vec::new()),
    };
    Some(Origin { path, takes_id, fields })
}

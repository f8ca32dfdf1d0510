//! Reading and building CEL's syntax trees.

use cel::common::ast::{
    CallExpr, EntryExpr, Expr as Node, IdedEntryExpr, IdedExpr, ListExpr, LiteralValue,
    MapEntryExpr, MapExpr, operators as op,
};

use crate::value::FieldPath;

/// The name and path of a lookup such as `doc.a['b']`.
pub(in crate::expr) fn lookup(mut tree: &IdedExpr) -> Option<(&str, FieldPath)> {
    let mut names = Vec::new();
    loop {
        let (operand, name) = match &tree.expr {
            Node::Ident(root) => return Some((root, FieldPath::of(names.into_iter().rev()))),
            Node::Select(select) if !select.test => (&*select.operand, select.field.as_str()),
            Node::Call(call) if call.func_name == op::INDEX => match &call.args[..] {
                [operand, key] => (operand, literal_text(key)?),
                _ => return None,
            },
            _ => return None,
        };
        names.push(name);
        tree = operand;
    }
}

pub(in crate::expr) fn literal_text(tree: &IdedExpr) -> Option<&str> {
    match &tree.expr {
        Node::Literal(LiteralValue::String(text)) => Some(text.inner()),
        _ => None,
    }
}

/// The parts of a tree that were written out, which leaves out a loop's own bookkeeping.
pub(in crate::expr) fn children(tree: &mut IdedExpr) -> Vec<&mut IdedExpr> {
    match &mut tree.expr {
        Node::Call(call) => call.target.as_deref_mut().into_iter().chain(&mut call.args).collect(),
        Node::Comprehension(each) => vec![&mut each.iter_range, &mut each.loop_step],
        Node::Select(select) => vec![&mut select.operand],
        Node::List(list) => list.elements.iter_mut().collect(),
        Node::Map(map) => {
            let entries = map.entries.iter_mut().filter_map(|entry| match &mut entry.expr {
                EntryExpr::MapEntry(MapEntryExpr { key, value, .. }) => Some([key, value]),
                EntryExpr::StructField(_) => None,
            });
            entries.flatten().collect()
        }
        _ => Vec::new(),
    }
}

pub(in crate::expr) fn node(expr: Node) -> IdedExpr {
    IdedExpr { id: 0, expr }
}

pub(in crate::expr) fn name(name: &str) -> IdedExpr {
    node(Node::Ident(name.into()))
}

pub(in crate::expr) fn text(text: &str) -> IdedExpr {
    node(Node::Literal(LiteralValue::String(text.to_owned().into())))
}

pub(in crate::expr) fn integer(n: usize) -> IdedExpr {
    node(Node::Literal(LiteralValue::Int((n as i64).into())))
}

pub(super) fn boolean(value: bool) -> IdedExpr {
    node(Node::Literal(LiteralValue::Boolean(value.into())))
}

pub(super) fn list(items: Vec<IdedExpr>) -> IdedExpr {
    node(Node::List(ListExpr::new(items)))
}

pub(super) fn map_of_one(key: IdedExpr, value: IdedExpr) -> IdedExpr {
    let expr = EntryExpr::MapEntry(MapEntryExpr { key, value, optional: false });
    node(Node::Map(MapExpr { entries: vec![IdedEntryExpr { id: 0, expr }] }))
}

pub(in crate::expr) fn function(name: &str, args: Vec<IdedExpr>) -> IdedExpr {
    node(Node::Call(CallExpr { func_name: name.into(), target: None, args }))
}

/// The receiver is the first of `args`.
pub(super) fn method(name: &str, args: Vec<IdedExpr>) -> IdedExpr {
    let mut args = args.into_iter();
    let target = args.next().map(Box::new);
    node(Node::Call(CallExpr { func_name: name.into(), target, args: args.collect() }))
}

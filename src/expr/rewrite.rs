//! Checks a parsed expression's names, and rewrites it for documents without a schema.
//!
//! Each read of an input, such as `doc.a.b`, becomes a variable `@0`, so only the fields in
//! use are converted. Other lookups become optional, and arithmetic calls our own functions.

use cel::common::ast::{
    CallExpr, EntryExpr, Expr as Node, IdedExpr, LiteralValue, operators as op,
};

use super::scope::{Input, Vocabulary};
use super::{Expr, functions};
use crate::base::text::suggest;
use crate::event::Kind;
use crate::value::FieldPath;

const MAX_DEPTH: usize = 48;
const MAX_NODES: usize = 4096;
const TYPE_NAMES: [&str; 10] =
    ["int", "uint", "double", "string", "bool", "bytes", "list", "map", "null_type", "type"];

pub(super) fn compile(tree: &IdedExpr, vocabulary: &Vocabulary) -> Result<Expr, String> {
    let mut rewriter =
        Rewriter { vocabulary, inputs: Vec::new(), locals: Vec::new(), depth: 0, nodes: 0 };
    let tree = rewriter.rewrite(tree)?;
    Ok(Expr { tree, inputs: rewriter.inputs })
}

/// The name and path of a lookup such as `doc.a['b']`.
pub(super) fn lookup(mut tree: &IdedExpr) -> Option<(&str, FieldPath)> {
    let mut names = Vec::new();
    loop {
        let (operand, name) = match &tree.expr {
            Node::Ident(root) => return Some((root, FieldPath::of(names.into_iter().rev()))),
            Node::Select(select) if !select.test => (&*select.operand, select.field.as_str()),
            Node::Call(call) if call.func_name == op::INDEX => match &call.args[..] {
                [operand, IdedExpr { expr: Node::Literal(LiteralValue::String(key)), .. }] => {
                    (operand, key.inner())
                }
                _ => return None,
            },
            _ => return None,
        };
        names.push(name);
        tree = operand;
    }
}

struct Rewriter<'a> {
    vocabulary: &'a Vocabulary<'a>,
    inputs: Vec<Input>,
    /// The variables of the enclosing loops.
    locals: Vec<String>,
    depth: usize,
    nodes: usize,
}

impl Rewriter<'_> {
    fn rewrite(&mut self, tree: &IdedExpr) -> Result<IdedExpr, String> {
        (self.depth, self.nodes) = (self.depth + 1, self.nodes + 1);
        if self.depth > MAX_DEPTH || self.nodes > MAX_NODES {
            return Err("the expression is nested too deep; simplify it".into());
        }
        let rewritten = match self.input(tree)? {
            Some(input) => input,
            None => self.compound(tree)?,
        };
        self.depth -= 1;
        Ok(rewritten)
    }

    fn input(&mut self, tree: &IdedExpr) -> Result<Option<IdedExpr>, String> {
        let (found, presence) = match &tree.expr {
            Node::Select(select) if select.test => {
                let field = FieldPath::of([&select.field]);
                (lookup(&select.operand).map(|(root, path)| (root, path.join(&field))), true)
            }
            _ => (lookup(tree), false),
        };
        let outside =
            |root: &str| !self.locals.iter().any(|l| l == root) && !TYPE_NAMES.contains(&root);
        let Some((root, path)) = found.filter(|(root, _)| outside(root)) else { return Ok(None) };
        let input = self.vocabulary.input(root, path, presence)?;
        let index = self.inputs.iter().position(|known| *known == input).unwrap_or_else(|| {
            self.inputs.push(input);
            self.inputs.len() - 1
        });
        Ok(Some(node(Node::Ident(format!("@{index}")))))
    }

    fn compound(&mut self, tree: &IdedExpr) -> Result<IdedExpr, String> {
        let mut copy = tree.expr.clone();
        match &mut copy {
            Node::Call(call) => return self.call(call),
            Node::Select(select) => {
                let field = node(Node::Literal(LiteralValue::String(select.field.clone().into())));
                let optional =
                    function(op::OPT_SELECT, vec![self.rewrite(&select.operand)?, field]);
                return Ok(match select.test {
                    true => method(optional, "hasValue", Vec::new()),
                    false => or_null(optional),
                });
            }
            Node::Comprehension(each) => {
                each.iter_range = function("@loop", vec![self.rewrite(&each.iter_range)?]);
                let outer = self.locals.len();
                self.locals.extend([each.iter_var.clone(), each.accu_var.clone()]);
                self.locals.extend(each.iter_var2.clone());
                each.loop_step = self.rewrite(&each.loop_step)?;
                self.locals.truncate(outer);
            }
            Node::List(list) => list.elements = self.each(&list.elements)?,
            Node::Map(map) => {
                for entry in &mut map.entries {
                    if let EntryExpr::MapEntry(entry) = &mut entry.expr {
                        entry.key = self.rewrite(&entry.key)?;
                        entry.value = self.rewrite(&entry.value)?;
                    }
                }
            }
            Node::Ident(_) | Node::Literal(_) => {}
            Node::Struct(_) | Node::Unspecified => {
                return Err("write a map as {'key': value}".into());
            }
        }
        Ok(node(copy))
    }

    fn each(&mut self, trees: &[IdedExpr]) -> Result<Vec<IdedExpr>, String> {
        trees.iter().map(|tree| self.rewrite(tree)).collect()
    }

    fn call(&mut self, call: &CallExpr) -> Result<IdedExpr, String> {
        let (name, target) = match call.target.as_deref() {
            Some(IdedExpr { expr: Node::Ident(space), .. })
                if space == "math" || space == "strings" =>
            {
                (format!("{space}.{}", call.func_name), None)
            }
            target => (call.func_name.clone(), target),
        };
        let internal = !name.starts_with(char::is_alphabetic) || name.contains('@');
        if !internal && !functions::NAMES.split(' ').any(|known| known == name) {
            return Err(unknown_function(&name));
        }
        check_kind(call)?;
        let args = self.each(&call.args)?;
        if let Some(target) = target {
            let mut target = self.rewrite(target)?;
            let charged = match (name.as_str(), call.args.len()) {
                ("replace", 2 | 3) => self.each(&call.args[..2])?,
                ("join", 1) => self.each(&call.args)?,
                _ => Vec::new(),
            };
            if !charged.is_empty() {
                target =
                    function(&format!("@{name}"), [target].into_iter().chain(charged).collect());
            }
            return Ok(method(target, &name, args));
        }
        // The interpreter runs `map` and `filter` in linear time only if it finds its own `+`.
        let accumulates =
            matches!(args.first().map(|a| &a.expr), Some(Node::Ident(n)) if n == "@result");
        Ok(match name.as_str() {
            op::INDEX => or_null(function(op::OPT_INDEX, args)),
            op::ADD | op::SUBSTRACT | op::MULTIPLY | op::DIVIDE | op::MODULO if !accumulates => {
                function(&format!("@{}", name.trim_matches('_')), args)
            }
            "math.ceil" | "math.floor" | "math.round" | "math.trunc" | "math.isFinite"
            | "math.isInf" | "math.isNaN" => function(&name, vec![function("@double", args)]),
            _ => function(&name, args),
        })
    }
}

/// `event.kind == 'create'` would just never hold.
fn check_kind(call: &CallExpr) -> Result<(), String> {
    let kinds = Kind::ALL.map(Kind::as_str);
    match &call.args[..] {
        [kind, IdedExpr { expr: Node::Literal(LiteralValue::String(text)), .. }]
            if matches!(&*call.func_name, op::EQUALS | op::NOT_EQUALS)
                && lookup(kind) == Some(("event", FieldPath::of(["kind"])))
                && !kinds.contains(&text.inner()) =>
        {
            Err(format!(
                "`event.kind` is never '{}'; {}",
                text.inner(),
                suggest(text.inner(), kinds)
            ))
        }
        _ => Ok(()),
    }
}

fn unknown_function(name: &str) -> String {
    let fix = match name {
        "serverTimestamp" | "increment" | "arrayUnion" | "arrayRemove" | "deleteField" => {
            "it must be the whole value of a `set` in a write rule".to_owned()
        }
        "toUpperCase" | "toUpper" | "upper" => "did you mean `upperAscii`?".to_owned(),
        "toLowerCase" | "toLower" | "lower" => "did you mean `lowerAscii`?".to_owned(),
        "now" => "a write rule has `serverTimestamp()` and `event.time`".to_owned(),
        "round" => {
            "around `sum` or `avg` it is the whole field; elsewhere use `math.round`".to_owned()
        }
        _ => suggest(name, functions::NAMES.split(' ')),
    };
    format!("unknown function `{name}`; {fix}")
}

fn node(expr: Node) -> IdedExpr {
    IdedExpr { id: 0, expr }
}

fn function(name: &str, args: Vec<IdedExpr>) -> IdedExpr {
    node(Node::Call(CallExpr { func_name: name.into(), target: None, args }))
}

fn method(target: IdedExpr, name: &str, args: Vec<IdedExpr>) -> IdedExpr {
    node(Node::Call(CallExpr { func_name: name.into(), target: Some(Box::new(target)), args }))
}

fn or_null(optional: IdedExpr) -> IdedExpr {
    method(optional, "orValue", vec![node(Node::Literal(LiteralValue::Null))])
}

//! Checks a parsed expression's names and types, and rewrites it for documents without a schema.
//!
//! Each read of an input, such as `doc.a.b`, becomes a variable `@0`, so only the fields in use
//! are converted. Other lookups, operators and loops call our own functions.

mod call;
mod loops;
mod operator;
pub(super) mod tree;

use cel::common::ast::{Expr as Node, IdedExpr};
use regex::Regex;

use super::scope::{Input, Way};
use super::{Expr, Types, Vocabulary, convert, machine};
use crate::value::{FieldPath, Value};
use tree::{function, lookup, node, text};

const MAX_DEPTH: usize = 48;
const MAX_NODES: usize = 4096;
const TYPE_NAMES: [&str; 10] =
    ["int", "uint", "double", "string", "bool", "bytes", "list", "map", "null_type", "type"];

pub(super) fn compile(tree: &IdedExpr, vocabulary: &Vocabulary) -> Result<Expr, String> {
    let (inputs, patterns, locals) = Default::default();
    let mut rewriter = Rewriter { vocabulary, inputs, patterns, locals, depth: 0, nodes: 0 };
    let Typed { tree, gives, .. } = rewriter.rewrite(tree)?;
    Ok(Expr { tree, inputs: rewriter.inputs, patterns: rewriter.patterns.into(), gives })
}

/// A rewritten part of an expression.
#[derive(Clone)]
struct Typed {
    tree: IdedExpr,
    gives: Types,
    /// Whether it is known to need no input and no loop's variable.
    is_constant: bool,
}

impl Typed {
    fn variable(tree: IdedExpr, gives: Types) -> Self {
        Self { tree, gives, is_constant: false }
    }

    fn run(&self) -> Result<cel::Value, String> {
        machine::run(&self.tree, Vec::new(), &Default::default()).result
    }

    fn constant(&self) -> Option<Value> {
        convert::from_cel(&self.is_constant.then(|| self.run().ok())??).ok()
    }

    /// What `build` makes of `parts`. If they are constants, it must work on them.
    fn of(
        parts: Vec<Self>,
        gives: Types,
        build: impl FnOnce(Vec<IdedExpr>) -> IdedExpr,
    ) -> Result<Self, String> {
        let is_constant = parts.iter().all(|part| part.is_constant);
        let tree = build(parts.into_iter().map(|part| part.tree).collect());
        let whole = Self { tree, gives, is_constant };
        match is_constant.then(|| whole.run()) {
            Some(Err(cause)) => Err(format!("a part of it fails on every document: {cause}")),
            _ => Ok(whole),
        }
    }
}

struct Rewriter<'a> {
    vocabulary: &'a Vocabulary<'a>,
    inputs: Vec<Input>,
    patterns: Vec<Regex>,
    /// The variables of the enclosing loops, each with what stands for it.
    locals: Vec<(String, IdedExpr)>,
    depth: usize,
    nodes: usize,
}

impl Rewriter<'_> {
    fn rewrite(&mut self, tree: &IdedExpr) -> Result<Typed, String> {
        (self.depth, self.nodes) = (self.depth + 1, self.nodes + 1);
        if self.depth > MAX_DEPTH || self.nodes > MAX_NODES {
            return Err("the expression is nested too deep; simplify it".into());
        }
        let rewritten = match self.name(tree)? {
            Some(named) => named,
            None => self.compound(tree)?,
        };
        self.depth -= 1;
        Ok(rewritten)
    }

    fn each(&mut self, trees: &[IdedExpr]) -> Result<Vec<Typed>, String> {
        trees.iter().map(|tree| self.rewrite(tree)).collect()
    }

    fn local(&self, name: &str) -> Option<&IdedExpr> {
        self.locals.iter().rev().find(|(local, _)| local == name).map(|(_, tree)| tree)
    }

    /// A name and the fields that follow it, or `has` of those.
    fn name(&mut self, tree: &IdedExpr) -> Result<Option<Typed>, String> {
        let (found, way) = match &tree.expr {
            Node::Select(select) if select.test => {
                let field = FieldPath::of([&select.field]);
                (
                    lookup(&select.operand).map(|(root, path)| (root, path.join(&field))),
                    Way::Presence,
                )
            }
            _ => (lookup(tree), Way::Whole),
        };
        let Some((root, path)) = found else { return Ok(None) };
        if let Some(local) = self.local(root) {
            if path.names().len() + self.depth > MAX_DEPTH {
                return Ok(None);
            }
            let select = |of, name: &String| function("@field", vec![of, text(name)]);
            return Ok(Some(match path.names().split_last().filter(|_| way == Way::Presence) {
                Some((last, names)) => {
                    let of = names.iter().fold(local.clone(), select);
                    Typed::variable(function("@has", vec![of, text(last)]), Types::BOOL)
                }
                None => {
                    let value = path.names().iter().fold(local.clone(), select);
                    Typed::variable(function("@use", vec![value]), Types::ANY)
                }
            }));
        }
        match TYPE_NAMES.contains(&root) {
            true => Ok(None),
            false => Ok(Some(self.input(self.vocabulary.input(root, path, way)?))),
        }
    }

    fn input(&mut self, input: Input) -> Typed {
        let gives = input.gives();
        let index = self.inputs.iter().position(|known| *known == input).unwrap_or_else(|| {
            self.inputs.push(input);
            self.inputs.len() - 1
        });
        Typed::variable(node(Node::Ident(format!("@{index}"))), gives)
    }

    fn compound(&mut self, tree: &IdedExpr) -> Result<Typed, String> {
        match &tree.expr {
            Node::Call(call) => self.call(call),
            Node::Comprehension(each) => self.comprehension(each),
            Node::Select(select) => {
                let parts =
                    vec![self.rewrite(&select.operand)?, self.rewrite(&text(&select.field))?];
                if select.field == "length" && !select.test && !parts[0].gives.meets(Types::MAP) {
                    return Err("a length is `.size()`".into());
                }
                let (name, gives) =
                    if select.test { ("@has", Types::BOOL) } else { ("@field", Types::ANY) };
                Typed::of(parts, gives, |parts| function(name, parts))
            }
            Node::List(_) | Node::Map(_) => {
                let (mut copy, mut is_constant) = (tree.clone(), true);
                for part in tree::children(&mut copy) {
                    let rewritten = self.rewrite(part)?;
                    (*part, is_constant) = (rewritten.tree, is_constant && rewritten.is_constant);
                }
                let gives =
                    if matches!(tree.expr, Node::List(_)) { Types::LIST } else { Types::MAP };
                Ok(Typed { tree: copy, gives, is_constant })
            }
            Node::Literal(literal) => {
                let gives = Types::of_cel(literal.to_val().as_ref());
                Ok(Typed { tree: tree.clone(), gives, is_constant: true })
            }
            Node::Ident(_) => Ok(Typed::variable(tree.clone(), Types::ANY)),
            Node::Struct(_) | Node::Unspecified => Err("write a map as {'key': value}".into()),
        }
    }
}

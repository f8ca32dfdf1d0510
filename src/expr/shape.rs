//! An expression as it was written, for rules that look at its shape.

use cel::common::ast::{EntryExpr, Expr as Node, IdedExpr, operators as op};

use super::rewrite::tree::{integer, literal_text, lookup};
use super::{Expr, Types, Vocabulary, library, rewrite};
use crate::route::FieldPattern;
use crate::value::{FieldPath, Operation, Value};

#[derive(Clone, Debug)]
pub(crate) struct Syntax(pub(super) IdedExpr);

impl Syntax {
    /// What `call` names `a ? b : c`.
    pub(crate) const CONDITIONAL: &str = op::CONDITIONAL;

    pub(crate) fn compile(&self, vocabulary: &Vocabulary) -> Result<Expr, String> {
        let expr = rewrite::compile(&self.0, vocabulary)?;
        if expr.gives == Types::DURATION {
            return Err("Firestore cannot store a duration; take its `.getSeconds()`".into());
        }
        expr.inputs.is_empty().then(|| expr.run_alone()).transpose()?;
        Ok(expr)
    }

    /// The function and arguments, if the whole expression is one call such as `sum(x)`.
    pub(crate) fn call(&self) -> Option<(&str, Vec<Self>)> {
        match &self.0.expr {
            Node::Call(call) if call.target.is_none() => {
                Some((&call.func_name, call.args.iter().cloned().map(Self).collect()))
            }
            _ => None,
        }
    }

    /// The two sides, if the whole expression is `a.orValue(b)`.
    pub(crate) fn or_value(&self) -> Option<[Self; 2]> {
        let Node::Call(call) = &self.0.expr else { return None };
        match (call.func_name.as_str(), call.target.as_deref(), &call.args[..]) {
            ("orValue", Some(a), [b]) => Some([a, b].map(|side| Self(side.clone()))),
            _ => None,
        }
    }

    /// The operation and its operands, if the whole expression is one. A negation subtracts from 0.
    pub(crate) fn operation(&self) -> Option<(Operation, [Self; 2])> {
        let (name, mut args) = self.call()?;
        let operation = match name {
            op::ADD => Operation::Add,
            op::SUBSTRACT => Operation::Subtract,
            op::MULTIPLY => Operation::Multiply,
            op::DIVIDE => Operation::Divide,
            op::NEGATE => {
                args.insert(0, Self(integer(0)));
                Operation::Subtract
            }
            _ => return None,
        };
        Some((operation, args.try_into().ok()?))
    }

    /// Its value, if that depends on nothing.
    pub(crate) fn constant(&self, vocabulary: &Vocabulary) -> Option<Value> {
        self.compile(vocabulary).ok()?.constant()
    }

    /// The fields that the map it gives can have.
    pub(crate) fn fields(&self, vocabulary: &Vocabulary) -> Vec<FieldPattern> {
        let field = |key| FieldPattern::from(&FieldPath::of([key]));
        let keys = self.keys(vocabulary).map(|keys| keys.into_iter().map(field).collect());
        keys.unwrap_or_else(|| vec![FieldPattern::any()])
    }

    /// All its keys, where that is evident.
    fn keys(&self, vocabulary: &Vocabulary) -> Option<Vec<String>> {
        let of = |tree: &IdedExpr| Self(tree.clone()).keys(vocabulary);
        let key = |entry: &EntryExpr| match entry {
            EntryExpr::MapEntry(entry) => literal_text(&entry.key).map(str::to_owned),
            EntryExpr::StructField(_) => None,
        };
        let Node::Call(call) = &self.0.expr else {
            let Node::Map(map) = &self.0.expr else { return None };
            return map.entries.iter().map(|entry| key(&entry.expr)).collect();
        };
        match (call.func_name.as_str(), call.target.as_deref(), &call.args[..]) {
            ("pick", Some(_), [keys]) => {
                let fields =
                    library::fields_named(Self(keys.clone()).constant(vocabulary)?).ok()?;
                Some(fields.iter().filter_map(|field| field.names().first().cloned()).collect())
            }
            ("merge", Some(a), [b]) | (op::ADD, _, [a, b]) | (op::CONDITIONAL, _, [_, a, b]) => {
                Some([of(a)?, of(b)?].concat())
            }
            _ => None,
        }
    }

    /// Fields of which one must change for this condition to hold, where that is evident.
    pub(crate) fn needs_change_in(&self) -> Option<Vec<FieldPath>> {
        let (name, args) = self.call()?;
        let [a, b] = &args[..] else { return None };
        match name {
            op::LOGICAL_OR => Some([a.needs_change_in()?, b.needs_change_in()?].concat()),
            op::LOGICAL_AND => {
                a.needs_change_in().or_else(|| b.needs_change_in()).or_else(|| self.transition())
            }
            op::NOT_EQUALS | op::LESS | op::GREATER => {
                let (a, b) = (a.side()?, b.side()?);
                (a.0 != b.0 && a.1 == b.1).then(|| vec![a.1])
            }
            op::IN if lookup(&b.0) == Some(("event", FieldPath::of(["changed"]))) => {
                Some(vec![FieldPath::parse(literal_text(&a.0)?).ok()?])
            }
            _ => None,
        }
    }

    /// Recognises `before.a != X && after.a == X`, in any order, among other terms.
    fn transition(&self) -> Option<Vec<FieldPath>> {
        let mut terms = vec![self.clone()];
        let mut tests = Vec::new();
        while let Some(term) = terms.pop() {
            match term.call() {
                Some((op::LOGICAL_AND, args)) => terms.extend(args),
                Some((name @ (op::EQUALS | op::NOT_EQUALS), args)) => {
                    if let [side, Self(IdedExpr { expr: Node::Literal(literal), .. })] = &args[..] {
                        tests.extend(
                            side.side().map(|side| (side, name == op::EQUALS, literal.clone())),
                        );
                    }
                }
                _ => {}
            }
        }
        let mut pairs = tests.iter().flat_map(|a| tests.iter().map(move |b| (a, b)));
        let found = pairs.find(|((a, a_equal, x), (b, b_equal, y))| {
            a.0 != b.0 && a.1 == b.1 && *a_equal && *b_equal != (x == y)
        });
        found.map(|(((_, field), ..), _)| vec![field.clone()])
    }

    /// For a field of one side of the change: whether that is `before`, and the field.
    fn side(&self) -> Option<(bool, FieldPath)> {
        let (root, path) = lookup(&self.0)?;
        matches!(root, "before" | "after" | "doc").then(|| (root == "before", path))
    }
}

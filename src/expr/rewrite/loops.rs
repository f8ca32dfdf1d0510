//! Loops: CEL's own, and those of its extensions, which are built from the same.

use cel::common::ast::{ComprehensionExpr, Expr as Node, IdedExpr, operators as op};

use super::call::own;
use super::tree::{boolean, function, integer, list, map_of_one, name, node};
use super::{Rewriter, TYPE_NAMES, Typed};
use crate::expr::Types;
use crate::expr::library::RANGE;
use crate::expr::scope::ROOTS;

/// The parser has expanded those of them that are CEL's own and were called rightly.
pub(super) const NAMES: [&str; 9] = [
    "map",
    "filter",
    "all",
    "exists",
    "existsOne",
    "sortBy",
    "transformList",
    "transformMap",
    "transformMapEntry",
];
/// What CEL's loops call their result so far.
const RESULT: &str = "@result";

impl Rewriter<'_> {
    pub(super) fn comprehension(&mut self, each: &ComprehensionExpr) -> Result<Typed, String> {
        let iter_range = self.range("@loop", &each.iter_range)?;
        let locals = vec![(each.iter_var.clone(), name(&each.iter_var))];
        let loop_step = self.with(locals, |this| this.step(&each.loop_step))?;
        let gives = match each.accu_init.expr {
            Node::List(_) => Types::LIST,
            _ => Types::BOOL,
        };
        let each = ComprehensionExpr { iter_range, loop_step, ..each.clone() };
        Ok(Typed::variable(node(Node::Comprehension(Box::new(each))), gives))
    }

    /// Keeps the shape around the result, by which the interpreter finds its linear-time loops.
    fn step(&mut self, step: &IdedExpr) -> Result<IdedExpr, String> {
        const UNKNOWN: &str = "this kind of loop is not supported; see `orValue` and `has`";
        let Node::Call(call) = &step.expr else { return Err(UNKNOWN.into()) };
        let args = match (call.func_name.as_str(), &call.args[..]) {
            (op::CONDITIONAL, [condition, then, otherwise]) => {
                vec![self.rewrite(condition)?.truth()?.tree, self.step(then)?, otherwise.clone()]
            }
            (op::ADD, [result, more]) => vec![result.clone(), self.rewrite(more)?.tree],
            (op::LOGICAL_AND | op::LOGICAL_OR, [result, condition]) => {
                vec![result.clone(), self.rewrite(condition)?.truth()?.tree]
            }
            _ => return Err(UNKNOWN.into()),
        };
        Ok(function(&call.func_name, args))
    }

    fn range(&mut self, over: &str, range: &IdedExpr) -> Result<IdedExpr, String> {
        let range = self.rewrite(range)?;
        RANGE.admit(range.gives, "a loop")?;
        Ok(function(over, vec![range.tree]))
    }

    fn with<T>(
        &mut self,
        locals: Vec<(String, IdedExpr)>,
        body: impl FnOnce(&mut Self) -> Result<T, String>,
    ) -> Result<T, String> {
        let hides = |name: &&str| ROOTS.contains(name) || TYPE_NAMES.contains(name);
        let hidden = locals.iter().map(|(name, _)| name.as_str()).find(hides);
        if let Some(name) = hidden.filter(|_| !self.vocabulary.vars.is_empty()) {
            return Err(format!(
                "`vars` could not tell a loop's `{name}` from the other; rename it"
            ));
        }
        let outer = self.locals.len();
        self.locals.extend(locals);
        let result = body(self);
        self.locals.truncate(outer);
        result
    }

    /// `sortBy`, and the loops that have two variables: a key or index, and its value.
    pub(super) fn extended_loop(
        &mut self,
        kind: &str,
        range: &IdedExpr,
        args: &[IdedExpr],
    ) -> Result<Typed, String> {
        let variable = |n: usize| match args.get(n).map(|arg| &arg.expr) {
            Some(Node::Ident(name)) => Some(name.clone()),
            _ => None,
        };
        // No text can name it, and no loop around this one has it.
        let turn = format!("@turn{}", self.locals.len());
        let part = |n| function("@field", vec![name(&turn), integer(n)]);
        let (transforms, tests) = (kind.starts_with("transform"), NAMES[2..5].contains(&kind));
        let (over, locals, filter, body) = match (variable(0), variable(1), args) {
            (Some(item), _, [_, key]) if kind == "sortBy" => {
                ("@loop", vec![(item, name(&turn))], None, key)
            }
            (Some(key), Some(value), [_, _, filter @ .., body])
                if key != value
                    && (transforms && filter.len() < 2 || tests && filter.is_empty()) =>
            {
                ("@entries", vec![(key, part(0)), (value, part(1))], filter.first(), body)
            }
            _ if transforms => return Err(format!("write it as `x.{kind}(key, value, …)`")),
            _ => return Err(format!("write it as `x.{kind}(item, …)`")),
        };
        let range = self.range(over, range)?;
        let (filter, body) = self.with(locals, |this| {
            let filter = filter.map(|filter| this.rewrite(filter)?.truth()).transpose()?;
            Ok((filter.map(|filter| filter.tree), this.rewrite(body)?))
        })?;
        let collect = |filter, item| collect(range, &turn, filter, item);
        let (tree, gives) = match kind {
            "sortBy" => {
                let pairs = collect(None, list(vec![body.tree, name(&turn)]));
                (own("@sortBy", vec![pairs]), Types::LIST)
            }
            "transformList" => (collect(filter, body.tree), Types::LIST),
            "transformMap" | "transformMapEntry" => {
                let entry =
                    if kind == "transformMap" { map_of_one(part(0), body.tree) } else { body.tree };
                (own("@transformMapEntry", vec![collect(filter, entry)]), Types::MAP)
            }
            _ => {
                let holds = body.truth()?.tree;
                let (counted, test, against) = match kind {
                    "all" => (function(op::LOGICAL_NOT, vec![holds]), op::EQUALS, 0),
                    "exists" => (holds, op::NOT_EQUALS, 0),
                    _ => (holds, op::EQUALS, 1),
                };
                let count = function("@size", vec![collect(Some(counted), boolean(true))]);
                (function(test, vec![count, integer(against)]), Types::BOOL)
            }
        };
        Ok(Typed::variable(tree, gives))
    }
}

/// What CEL's `range.map(variable, filter, item)` expands to.
fn collect(range: IdedExpr, variable: &str, filter: Option<IdedExpr>, item: IdedExpr) -> IdedExpr {
    let append = function(op::ADD, vec![name(RESULT), list(vec![item])]);
    node(Node::Comprehension(Box::new(ComprehensionExpr {
        iter_range: range,
        iter_var: variable.into(),
        iter_var2: None,
        accu_var: RESULT.into(),
        accu_init: list(Vec::new()),
        loop_cond: boolean(true),
        loop_step: match filter {
            Some(filter) => function(op::CONDITIONAL, vec![filter, append, name(RESULT)]),
            None => append,
        },
        result: name(RESULT),
    })))
}

//! Calls of functions, checked against the library.

use cel::common::ast::{CallExpr, Expr as Node, IdedExpr};

use super::tree::{function, integer, lookup, method};
use super::{Rewriter, Typed, loops};
use crate::base::text::suggest;
use crate::expr::Types;
use crate::expr::library::{self, Form, Function, Param, Runner};
use crate::expr::scope::{Input, Way};

const NAMESPACES: [&str; 5] = ["math", "strings", "lists", "regex", "base64"];

impl Rewriter<'_> {
    pub(super) fn call(&mut self, call: &CallExpr) -> Result<Typed, String> {
        let (name, receiver) = match call.target.as_deref() {
            Some(IdedExpr { expr: Node::Ident(space), .. })
                if NAMESPACES.contains(&space.as_str()) && self.local(space).is_none() =>
            {
                (format!("{space}.{}", call.func_name), None)
            }
            receiver => (call.func_name.clone(), receiver),
        };
        if !name.starts_with(char::is_alphabetic) || name.contains('@') {
            return self.operator(&CallExpr {
                func_name: name,
                target: None,
                args: call.args.clone(),
            });
        } else if let Some(range) = receiver.filter(|_| loops::NAMES.contains(&name.as_str())) {
            return self.extended_loop(&name, range, &call.args);
        }
        let known = library::all().find(|function| function.name == name);
        let known = known.ok_or_else(|| unknown_function(&name))?;
        check_form(known, receiver.is_some(), call.args.len())?;
        let nodes_before = self.nodes;
        let mut args = self.each(&call.args)?;
        let nodes_in_args = self.nodes - nodes_before;
        if let Some(receiver) = receiver {
            let narrowed = self.picked(&name, receiver, &args)?;
            args.insert(0, narrowed.map_or_else(|| self.rewrite(receiver), Ok)?);
        }
        for (param, arg) in known.takes.iter().zip(&args) {
            param.types().admit(arg.gives, &known.label())?;
            self.check_constant(*param, arg)
                .map_err(|cause| format!("{}: {cause}", known.label()))?;
        }
        match name.as_str() {
            "ref" => args.push(self.input(Input::database())),
            // Their results or their work can be far larger than their inputs, so they pay ahead.
            "replace" | "indexOf" | "lastIndexOf" => {
                let required = args.iter().take(known.takes.len() - known.optional);
                let charged = required.map(|arg| arg.tree.clone()).collect();
                args[0].tree = function(&format!("@{name}"), charged);
                self.nodes += nodes_in_args;
            }
            _ => {}
        }
        Typed::of(args, known.gives, |args| match (known.runner, receiver) {
            (Runner::Own(_), _) => own(&name, args),
            (Runner::Operator, _) => function(&format!("@{name}"), args),
            (Runner::Cel, Some(_)) => method(&name, args),
            (Runner::Cel, None) => function(&name, args),
        })
    }

    fn check_constant(&mut self, param: Param, arg: &Typed) -> Result<(), String> {
        match param {
            Param::Of(_) => {}
            Param::Checked(_, check) => arg.constant().map_or(Ok(()), |value| check(&value))?,
            Param::Pattern => {
                if let Some(pattern) = arg.constant() {
                    let text = pattern.as_str().unwrap_or_default();
                    self.patterns.push(library::compile_pattern(text)?.0);
                }
            }
        }
        Ok(())
    }

    /// The receiver of `doc.pick(['a'])`, as an input of which only those fields are read.
    fn picked(
        &mut self,
        name: &str,
        receiver: &IdedExpr,
        args: &[Typed],
    ) -> Result<Option<Typed>, String> {
        let of = lookup(receiver).filter(|(root, _)| name == "pick" && self.local(root).is_none());
        let Some(((root, path), keys)) = of.and_then(|of| Some((of, args.first()?.constant()?)))
        else {
            return Ok(None);
        };
        let fields = library::fields_named(keys)?.iter().map(|field| path.join(field)).collect();
        let input = self.vocabulary.input(root, path, Way::Only(fields))?;
        Ok(input.root.is_document().then(|| self.input(input)))
    }
}

/// A call of a function that the library runs itself.
pub(super) fn own(name: &str, args: Vec<IdedExpr>) -> IdedExpr {
    let position = integer(library::position(name).unwrap_or_default());
    function("@call", [position].into_iter().chain(args).collect())
}

fn check_form(known: &Function, has_receiver: bool, given: usize) -> Result<(), String> {
    let name = known.name;
    let most = known.takes.len() - usize::from(has_receiver);
    match (known.form, has_receiver) {
        (Form::Method, false) => Err(format!("`{name}` comes after its value: `x.{name}(…)`")),
        (Form::Global, true) => Err(format!("`{name}` goes around its value: `{name}(x)`")),
        _ if (most - known.optional..=most).contains(&given) => Ok(()),
        _ if most == 0 => Err(format!("`{name}` takes no argument")),
        _ => {
            let params = known.takes.iter().skip(usize::from(has_receiver)).enumerate();
            let describe = |(n, param): (usize, &Param)| {
                let types = match param.types() {
                    Types::ANY => "any value".to_owned(),
                    types => types.unless_null().to_string(),
                };
                if n + known.optional < most { types } else { format!("optionally {types}") }
            };
            Err(format!(
                "`{name}` takes {}",
                params.map(describe).collect::<Vec<_>>().join(", then ")
            ))
        }
    }
}

fn unknown_function(name: &str) -> String {
    let place = match name {
        "serverTimestamp" | "increment" | "arrayUnion" | "arrayRemove" => {
            "in a write rule, as the whole value of a `set` or a whole branch of `? :`"
        }
        "deleteField" => "as the whole value of a `set` or a whole branch of `? :`",
        "count" | "countIf" | "countBy" | "avg" | "maxBy" | "minBy" | "top" | "bottom" => {
            "in the `fields` of an aggregate, outside any other function"
        }
        _ => "",
    };
    if !place.is_empty() {
        return format!("`{name}` stands only {place}");
    }
    let fix = match name {
        "min" | "max" => "outside an aggregate's `fields`, use `math.least` or `math.greatest`",
        "toUpperCase" | "toUpper" => "did you mean `upper`?",
        "toLowerCase" | "toLower" => "did you mean `lower`?",
        "toMillis" | "getTime" => "use `epochMillis(t)`",
        "toString" => "use `string(x)`",
        "includes" => "a list has `x in list`, and text has `contains`",
        "keys" => "use `map.map(k, k)`",
        "values" => "use `map.transformList(k, v, v)`",
        "now" => "a write rule has `serverTimestamp()` and `event.time`",
        _ => "",
    };
    let known = library::all().map(|function| function.name).filter(|name| !name.starts_with('@'));
    let known = known.chain(loops::NAMES).chain(["math.greatest", "math.least"]);
    let fix = if fix.is_empty() { suggest(name, known) } else { fix.to_owned() };
    format!("unknown function `{name}`; {fix}")
}

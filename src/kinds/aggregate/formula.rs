//! One field of an aggregate: a function, or arithmetic over several.

use super::function::{Function, Room};
use crate::expr::{Expr, FieldName, Scope, Syntax, Vocabulary};
use crate::value::{Exact, FieldPath, MAX_DEPTH, Operation, Value};

#[derive(Debug)]
pub(super) struct Field {
    pub name: FieldName,
    pub formula: Formula,
}

#[derive(Debug)]
pub(super) struct Formula {
    node: Node,
    /// Each has a total of its own.
    pub functions: Vec<Function>,
}

#[derive(Debug)]
enum Node {
    Function(usize),
    Number(Exact),
    Operation(Operation, Box<[Node; 2]>),
    Round(Box<Node>, u32),
    OrValue(Box<[Node; 2]>),
}

impl Formula {
    pub(super) fn count() -> Self {
        Self { node: Node::Function(0), functions: vec![Function::Count] }
    }

    pub(super) fn parse(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        let mut functions = Vec::new();
        let node = Node::compile(&Syntax::parse(text, vocabulary)?, vocabulary, &mut functions)?;
        let is_number = |f: &Function| f.adds_up() || matches!(f, Function::First(..));
        if functions.is_empty() {
            Err("a field needs a function, such as `sum(doc.amount)`".into())
        } else if matches!(node, Node::Function(_)) || functions.iter().all(is_number) {
            Ok(Self { node, functions })
        } else {
            Err("arithmetic, `round` and `orValue` take count, countIf, sum, avg, min and max"
                .into())
        }
    }

    /// Whether it is one function as it stands.
    pub(super) fn is_bare(&self) -> bool {
        matches!(self.node, Node::Function(_))
    }

    /// Whether it is one function, rounded or not, so that a shard has a share of it.
    pub(super) fn has_shares(&self) -> bool {
        self.is_bare()
            || matches!(&self.node, Node::Round(of, _) if matches!(**of, Node::Function(_)))
    }

    pub(super) fn adds_up(&self) -> bool {
        self.functions.iter().all(Function::adds_up)
    }

    /// Given each function's number. Null if one that it needs has none, or on a division by zero.
    pub(super) fn value(&self, number: &dyn Fn(usize) -> Option<Exact>) -> Value {
        self.node.exact(number).map(|exact| exact.value()).into()
    }
}

impl Node {
    fn compile(
        syntax: &Syntax,
        vocabulary: &Vocabulary,
        functions: &mut Vec<Function>,
    ) -> Result<Self, String> {
        if let Some((operation, [a, b])) = syntax.operation() {
            let [a, b] = [a, b].map(|side| Self::compile(&side, vocabulary, functions));
            let (a, b) = (a?, b?);
            if matches!(&b, Self::Number(b) if Exact::from(1).apply(operation, b.clone()).is_none())
            {
                return Err("it divides by zero, and so would always be null".into());
            }
            return Ok(Self::Operation(operation, [a, b].into()));
        } else if let Some(both) = syntax.or_value() {
            let [a, b] = both.map(|side| Self::compile(&side, vocabulary, functions));
            return Ok(Self::OrValue([a?, b?].into()));
        } else if let Some(number) =
            syntax.constant(vocabulary).as_ref().and_then(Exact::as_printed)
        {
            return Ok(Self::Number(number));
        }
        let call = syntax.call().filter(|(name, _)| name.starts_with(char::is_alphabetic));
        let (name, args) = call.ok_or(
            "a field is a function such as `sum(doc.amount)`, or `+ - * /` over several; \
             whatever reads a document goes inside one",
        )?;
        if name != "round" {
            functions.push(Function::compile(name, &args, vocabulary)?);
            return Ok(Self::Function(functions.len() - 1));
        }
        let digits = match &args[..] {
            [_] => Some(0),
            [_, digits] => digits.constant(vocabulary).and_then(|digits| digits.as_integer()),
            _ => None,
        };
        let digits = digits.filter(|digits| (0..=15).contains(digits));
        let digits = digits.ok_or("`round` takes 0 to 15 digits, as in `round(avg(doc.x), 2)`")?;
        Ok(Self::Round(Self::compile(&args[0], vocabulary, functions)?.into(), digits as u32))
    }

    fn exact(&self, number: &dyn Fn(usize) -> Option<Exact>) -> Option<Exact> {
        match self {
            Self::Function(index) => number(*index),
            Self::Number(number) => Some(number.clone()),
            Self::Operation(operation, both) => {
                both[0].exact(number)?.apply(*operation, both[1].exact(number)?)
            }
            Self::OrValue(both) => both[0].exact(number).or_else(|| both[1].exact(number)),
            Self::Round(of, digits) => Some(of.exact(number)?.round(*digits)),
        }
    }
}

impl Field {
    /// Whether its name has placeholders, so that it has a value for each key.
    pub(super) fn is_split(&self) -> bool {
        self.name.literal().is_none()
    }

    pub(super) fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.name.exprs().chain(self.formula.functions.iter().flat_map(Function::operands))
    }

    /// What a document gives to each function, which may take `bytes` of the group's totals.
    pub(super) fn contributions(&self, scope: &Scope, bytes: usize) -> impl Iterator<Item = Value> {
        let Self { name, formula } = self;
        let fit = |keys: &Vec<FieldPath>| name.fits("fields", keys, 0, bytes, scope);
        let keys = self
            .is_split()
            .then(|| Some(name.fields("fields", scope)).filter(fit).unwrap_or_default());
        let keys = keys.map(|keys| keys.iter().map(ToString::to_string).collect::<Vec<_>>());
        let depth = MAX_DEPTH.saturating_sub(name.pattern().0.len());
        let room = Room { bytes, depth, only_numbers: !formula.is_bare() };
        let left_out =
            move |why| scope.warnings.add(format!("`fields.{name}` leaves out a value: {why}"));
        formula.functions.iter().map(move |function| {
            let value = || {
                let value = function.contribution(scope, room, &left_out);
                scope.warnings.check(format_args!("fields.{name}"), value).unwrap_or_default()
            };
            match &keys {
                None => value(),
                Some(keys) if keys.is_empty() => Value::Null,
                Some(keys) => Value::map([("keys", keys.clone().into()), ("value", value())]),
            }
        })
    }
}

//! Every function that a configuration may call: what it takes and gives, and who runs it.

mod general;
mod list;
mod map;
mod number;
mod pattern;
mod text;
mod time;

use super::Types;
use crate::value::{Fields, Timestamp, Value};

pub(super) use map::fields_named;
pub(super) use pattern::compile as compile_pattern;

/// Null is empty to whatever takes a list or a map.
const ITEMS: Param = Param::Of(Types::LIST.or(Types::NULL));
const ENTRIES: Param = Param::Of(Types::MAP.or(Types::NULL));
pub(super) const RANGE: Types = Types::LIST.or(Types::MAP).or(Types::NULL);
pub(super) const SIZED: Types = RANGE.or(Types::TEXT).or(Types::BYTES);
const ANY: Param = Param::Of(Types::ANY);
const TEXT: Param = Param::Of(Types::TEXT);
const NUMBER: Param = Param::Of(Types::NUMBER);
/// Such as a position or a length.
const COUNT: Param = Param::Checked(Types::NUMBER, |value| count(value).map(drop));

pub(super) struct Function {
    /// One that starts with `@` is called only by a rewritten loop.
    pub name: &'static str,
    pub form: Form,
    /// A method's receiver comes first.
    pub takes: &'static [Param],
    /// How many at the end may be left out.
    pub optional: usize,
    pub gives: Types,
    pub runner: Runner,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Method,
    Global,
    Either,
}

#[derive(Clone, Copy)]
pub(super) enum Param {
    Of(Types),
    /// With a test that a constant is put to before any document is.
    Checked(Types, fn(&Value) -> Result<(), String>),
    /// A regular expression.
    Pattern,
}

#[derive(Clone, Copy)]
pub(super) enum Runner {
    Cel,
    /// The operator `@NAME`, which needs no copy of its arguments.
    Operator,
    /// Its errors never quote a value.
    Own(fn(Args) -> Result<Value, String>),
}

pub(super) fn all() -> impl Iterator<Item = &'static Function> {
    [general::ALL, text::ALL, pattern::ALL, list::ALL, map::ALL, time::ALL, number::ALL]
        .into_iter()
        .flatten()
}

pub(super) fn position(name: &str) -> Option<usize> {
    all().position(|function| function.name == name)
}

const fn method(name: &'static str, takes: &'static [Param], gives: Types) -> Function {
    Function { name, form: Form::Method, takes, optional: 0, gives, runner: Runner::Cel }
}

const fn global(name: &'static str, takes: &'static [Param], gives: Types) -> Function {
    Function { form: Form::Global, ..method(name, takes, gives) }
}

const fn either(name: &'static str, takes: &'static [Param], gives: Types) -> Function {
    Function { form: Form::Either, ..method(name, takes, gives) }
}

impl Function {
    const fn optional(self, optional: usize) -> Self {
        Self { optional, ..self }
    }

    const fn by(self, run: fn(Args) -> Result<Value, String>) -> Self {
        Self { runner: Runner::Own(run), ..self }
    }

    const fn by_operator(self) -> Self {
        Self { runner: Runner::Operator, ..self }
    }

    /// Its name, for a message.
    pub(super) fn label(&self) -> String {
        format!("`{}`", self.name.trim_start_matches('@'))
    }

    pub(super) fn run(&self, args: Vec<Value>) -> Result<Value, String> {
        let Runner::Own(run) = self.runner else { return Ok(Value::Null) };
        let unfit = |(param, arg): &(&Param, &Value)| !param.types().meets(Types::of(arg));
        if let Some((param, arg)) = self.takes.iter().zip(&args).find(unfit) {
            param.types().admit(Types::of(arg), &self.label())?;
        }
        run(Args(args)).map_err(|cause| format!("{}: {cause}", self.label()))
    }
}

impl Param {
    pub(super) fn types(self) -> Types {
        match self {
            Self::Of(types) | Self::Checked(types, _) => types,
            Self::Pattern => Types::TEXT,
        }
    }
}

/// Arguments whose types have been checked. One that was left out is null, and null is empty.
pub(super) struct Args(Vec<Value>);

impl Args {
    fn get(&self, index: usize) -> &Value {
        self.0.get(index).unwrap_or(&Value::Null)
    }

    fn take(&mut self, index: usize) -> Value {
        self.0.get_mut(index).map(std::mem::take).unwrap_or_default()
    }

    fn text(&self, index: usize) -> &str {
        self.get(index).as_str().unwrap_or_default()
    }

    fn bytes(&self, index: usize) -> &[u8] {
        match self.get(index) {
            Value::Bytes(bytes) => bytes,
            _ => self.text(index).as_bytes(),
        }
    }

    fn double(&self, index: usize) -> f64 {
        self.get(index).as_double().unwrap_or_default()
    }

    fn time(&self, index: usize) -> Timestamp {
        self.get(index).as_timestamp().unwrap_or_default()
    }

    fn count_or(&self, index: usize, default: usize) -> Result<usize, String> {
        self.0.get(index).map_or(Ok(default), count)
    }

    fn list(&mut self, index: usize) -> Vec<Value> {
        match self.take(index) {
            Value::Null => Vec::new(),
            other => other.into_items(),
        }
    }

    fn map(&mut self, index: usize) -> Fields {
        match self.take(index) {
            Value::Map(fields) => fields,
            _ => Fields::new(),
        }
    }

    /// The start and length of the part between two positions, which may lie past the end.
    fn span(&self, first: usize) -> Result<(usize, usize), String> {
        let (start, end) = (self.count_or(first, 0)?, self.count_or(first + 1, usize::MAX)?);
        Ok((start, end.checked_sub(start).ok_or("the end is before the start")?))
    }
}

fn count(value: &Value) -> Result<usize, String> {
    let whole = value.clone().normalized().as_integer().and_then(|n| usize::try_from(n).ok());
    whole.ok_or_else(|| "expected a whole number that is not negative".into())
}

//! One run of the interpreter, and the budget that it spends.

use std::borrow::Cow;
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock, OnceLock};

use cel::common::ast::IdedExpr;
use cel::common::types::DYN_TYPE;
use cel::common::value::{CowVal, Val};
use cel::context::VariableResolver;
use cel::{Context, Env, ExecutionError};
use regex::Regex;

use super::{Types, convert, operators};
use crate::value::Value;

/// What one evaluation may touch, in bytes: many passes over the largest document.
const BUDGET: usize = 16 << 20;
/// How many steps of a search at its worst count as a byte. Most searches take far fewer.
pub(super) const STEPS_PER_BYTE: usize = 256;
/// How many regular expressions from data one evaluation keeps compiled.
const KEPT_PATTERNS: usize = 16;
const TOO_COSTLY: &str = "the expression costs too much on this document: over 16 MiB of work";
/// Marks an error whose message is ours.
const OWN: &str = "@";

#[derive(Default)]
struct Run {
    left: Option<usize>,
    patterns: Option<Arc<[Regex]>>,
    from_data: Vec<Arc<[Regex]>>,
    doubts: Vec<String>,
}

thread_local! {
    // The interpreter's functions are plain pointers, so they have no other way to reach it.
    static RUN: RefCell<Run> = RefCell::default();
}

pub(super) static ENV: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    let declared = operators::ALL
        .iter()
        .try_for_each(|&(name, arity, run)| {
            let types = (0..arity).map(|_| DYN_TYPE).collect();
            env.add_overload(name, &format!("{name}/{arity}"), types, run)
        })
        .and_then(|()| env.add_extension(cel::extensions::strings))
        .and_then(|()| env.add_extension(cel::extensions::math));
    declared.expect("no two functions share a name");
    Arc::new(env)
});

/// An input as the interpreter takes it.
pub(super) struct Loaded {
    value: Box<dyn Val>,
    /// What each use of it costs.
    cost: usize,
    doubt: Option<String>,
    is_at_hand: bool,
}

pub(super) fn load(read: Result<Cow<Value>, String>, is_at_hand: bool) -> Result<Loaded, String> {
    let (doubt, value) = (read.as_ref().err().cloned(), read.unwrap_or_default());
    Ok(Loaded { value: convert::to_cel(&value)?, cost: value.size(), doubt, is_at_hand })
}

struct Inputs {
    all: Vec<Loaded>,
    missed: OnceLock<usize>,
}

impl VariableResolver for Inputs {
    fn resolve<'b>(&'b self, variable: &str) -> Option<CowVal<'b, 'b>> {
        let index = variable.strip_prefix('@')?.parse::<usize>().ok()?;
        let input = self.all.get(index)?;
        if !input.is_at_hand {
            self.missed.get_or_init(|| index);
            return None;
        }
        spend(input.cost).ok()?;
        input.doubt.iter().cloned().for_each(doubt);
        Some(CowVal::Borrowed(input.value.as_ref()))
    }
}

pub(super) struct Ran {
    pub result: Result<cel::Value, String>,
    /// Warnings about nulls that are probably mistakes.
    pub doubts: Vec<String>,
    /// The first input that it came to and that was not at hand. The result then means nothing.
    pub missed: Option<usize>,
}

pub(super) fn run(tree: &IdedExpr, inputs: Vec<Loaded>, patterns: &Arc<[Regex]>) -> Ran {
    let inputs = Inputs { all: inputs, missed: OnceLock::new() };
    let mut context = Context::with_env(ENV.clone());
    context.set_variable_resolver(&inputs);
    RUN.set(Run { left: Some(BUDGET), patterns: Some(patterns.clone()), ..Run::default() });
    // The interpreter can panic at the edges of its date arithmetic.
    let result = catch_unwind(AssertUnwindSafe(|| context.resolve(tree).map_err(describe)));
    let Run { left, doubts, .. } = RUN.take();
    // Checked apart from the result, since `||` and `&&` swallow errors.
    let result = match left {
        Some(_) => result.unwrap_or_else(|_| Err("a value is out of range".into())),
        None => Err(TOO_COSTLY.into()),
    };
    Ran { result, doubts, missed: inputs.missed.get().copied() }
}

pub(super) fn spend(cost: usize) -> Result<(), String> {
    RUN.with_borrow_mut(|run| {
        run.left = run.left.and_then(|left| left.checked_sub(cost));
        run.left.map(drop).ok_or_else(|| TOO_COSTLY.into())
    })
}

pub(super) fn doubt(warning: String) {
    RUN.with_borrow_mut(|run| {
        if !run.doubts.contains(&warning) {
            run.doubts.push(warning);
        }
    });
}

/// Compiled regular expressions that include this one, if the evaluation has it.
pub(super) fn recall_pattern(text: &str) -> Option<Arc<[Regex]>> {
    RUN.with_borrow(|run| {
        let mut all = run.patterns.iter().chain(&run.from_data);
        all.find(|known| known.iter().any(|pattern| pattern.as_str() == text)).cloned()
    })
}

pub(super) fn keep_pattern(pattern: Regex) {
    RUN.with_borrow_mut(|run| {
        run.from_data.truncate(KEPT_PATTERNS - 1);
        run.from_data.push([pattern].into());
    });
}

pub(super) fn failure(message: String) -> ExecutionError {
    ExecutionError::FunctionError { function: OWN.into(), message }
}

/// The interpreter's own messages quote values, which must stay out of the log.
fn describe(error: ExecutionError) -> String {
    match error {
        ExecutionError::NoSuchOverload(_) | ExecutionError::UnexpectedType { .. } => {
            let message = error.to_string().replace("@max", "greatest").replace("@min", "least");
            let given = [("null_type", Types::NULL), ("'list.", Types::LIST)];
            let given = given.into_iter().find(|(name, _)| message.contains(name));
            message + given.map_or("", |(_, given)| given.way_to(Types::TEXT))
        }
        ExecutionError::UnsupportedBinaryOperator(operator, a, b) => {
            format!("cannot {operator} {} and {}", a.type_of(), b.type_of())
        }
        ExecutionError::ValuesNotComparable(a, b) => {
            format!("cannot compare {} with {}", a.type_of(), b.type_of())
        }
        ExecutionError::DivisionByZero(_) | ExecutionError::RemainderByZero(_) => {
            "division by zero".into()
        }
        ExecutionError::Overflow(..) => "arithmetic overflow".into(),
        ExecutionError::UnsupportedKeyType(key) => format!("{} cannot be a key", key.type_of()),
        ExecutionError::FunctionError { function, message } if function == OWN => message,
        ExecutionError::FunctionError { function, .. } => {
            let takes = match function.as_str() {
                "duration" => "; it takes text such as '90s' or '168h', and knows no days",
                "timestamp" => "; it takes seconds, or text such as '2025-01-31T00:00:00Z'",
                _ => "",
            };
            format!("`{function}` refused its argument{takes}")
        }
        ExecutionError::UndeclaredReference(name) => format!("`{name}` cannot be called this way"),
        _ => "a value does not fit its use".into(),
    }
}

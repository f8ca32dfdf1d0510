//! The interpreter's environment: its functions, and the budget that they spend.

use std::cell::Cell;
use std::sync::{Arc, LazyLock};

use cel::common::ast::IdedExpr;
use cel::common::functions::Function;
use cel::common::types::{CelDouble, CelInt, CelList, CelMap, CelString, CelUInt, DYN_TYPE};
use cel::common::value::{CowVal, Val};
use cel::context::VariableResolver;
use cel::{Context, Env, ExecutionError};

/// What one evaluation may touch, in bytes: many passes over the largest document.
const BUDGET: usize = 16 << 20;
/// What one turn of a loop counts as.
const TURN: usize = 64;

/// The functions that a configuration may call.
pub(super) const NAMES: &str = "bool bytes double duration dyn int size string timestamp type uint \
    contains startsWith endsWith matches charAt indexOf lastIndexOf join lowerAscii upperAscii \
    replace reverse split substring trim format strings.quote \
    getDate getDayOfMonth getDayOfWeek getDayOfYear getFullYear getHours getMilliseconds \
    getMinutes getMonth getSeconds hasValue or orValue value \
    math.abs math.ceil math.floor math.round math.trunc math.sign math.sqrt \
    math.isFinite math.isInf math.isNaN math.greatest math.least";

thread_local! {
    // The interpreter's functions are plain pointers, so they have no other way to reach it.
    static LEFT: Cell<Option<usize>> = const { Cell::new(None) };
}

pub(super) static ENV: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let own: [(&str, usize, Function); 9] = [
        ("@+", 2, |args| arithmetic(args, '+')),
        ("@-", 2, |args| arithmetic(args, '-')),
        ("@*", 2, |args| arithmetic(args, '*')),
        ("@/", 2, |args| arithmetic(args, '/')),
        ("@%", 2, |args| arithmetic(args, '%')),
        ("@loop", 1, charge_loop),
        ("@double", 1, to_double),
        ("@replace", 3, charge_growth),
        ("@join", 2, charge_growth),
    ];
    let mut env = Env::stdlib();
    let declared = own
        .into_iter()
        .try_for_each(|(name, arity, run)| {
            env.add_overload(name, name, (0..arity).map(|_| DYN_TYPE).collect(), run)
        })
        .and_then(|()| env.add_extension(cel::extensions::strings))
        .and_then(|()| env.add_extension(cel::extensions::math));
    declared.expect("no two functions share a name");
    Arc::new(env)
});

pub(super) fn run(tree: &IdedExpr, inputs: &dyn VariableResolver) -> Result<cel::Value, String> {
    let mut context = Context::with_env(ENV.clone());
    context.set_variable_resolver(inputs);
    LEFT.set(Some(BUDGET));
    let result = context.resolve(tree);
    // Checked apart from the result, since `||` and `&&` swallow errors.
    LEFT.get().ok_or("the expression costs too much on this document")?;
    result.map_err(describe)
}

pub(super) fn spend(cost: usize) -> Result<(), ExecutionError> {
    LEFT.set(LEFT.get().and_then(|left| left.checked_sub(cost)));
    LEFT.get().map(drop).ok_or(ExecutionError::MissingArgumentOrTarget)
}

/// The interpreter's own messages quote values, which must stay out of the log.
fn describe(error: ExecutionError) -> String {
    match error {
        ExecutionError::NoSuchOverload(_) | ExecutionError::UnexpectedType { .. } => {
            error.to_string()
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
        ExecutionError::FunctionError { function, .. } => {
            format!("`{function}` refused its argument")
        }
        ExecutionError::UndeclaredReference(name) => format!("`{name}` cannot be called this way"),
        _ => "a value does not fit its use".into(),
    }
}

type Args<'b, 'v> = Vec<CowVal<'b, 'v>>;
type Answer<'b, 'v> = Result<CowVal<'b, 'v>, ExecutionError>;

fn number(value: &dyn Val) -> Option<f64> {
    let int = || value.downcast_ref::<CelInt>().map(|n| *n.inner() as f64);
    let uint = || value.downcast_ref::<CelUInt>().map(|n| *n.inner() as f64);
    value.downcast_ref::<CelDouble>().map(|x| *x.inner()).or_else(int).or_else(uint)
}

fn length(value: &dyn Val) -> usize {
    value.as_sizer().map_or(0, |sizer| usize::try_from(*sizer.size().inner()).unwrap_or(0))
}

fn first<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    args.into_iter().next().ok_or(ExecutionError::MissingArgumentOrTarget)
}

/// CEL's arithmetic, except that integers and doubles mix.
fn arithmetic<'b, 'v>(args: Args<'b, 'v>, operator: char) -> Answer<'b, 'v> {
    let [a, b] = &args[..] else { return Err(ExecutionError::MissingArgumentOrTarget) };
    let (a, b) = (a.as_ref(), b.as_ref());
    let integers = a.get_type() == b.get_type() && a.downcast_ref::<CelDouble>().is_none();
    if let (Some(x), Some(y), false) = (number(a), number(b), integers) {
        let result = match operator {
            '+' => x + y,
            '-' => x - y,
            '*' => x * y,
            '/' => x / y,
            _ => x % y,
        };
        return Ok(CowVal::owned(CelDouble::from(result)));
    }
    spend(length(a) + length(b))?;
    let result = match operator {
        '+' => a.as_adder().map(|a| a.add(b)),
        '-' => a.as_subtractor().map(|a| a.sub(b)),
        '*' => a.as_multiplier().map(|a| a.mul(b)),
        '/' => a.as_divider().map(|a| a.div(b)),
        _ => a.as_modder().map(|a| a.modulo(b)),
    };
    let types = || vec![a.get_type().name().to_owned(), b.get_type().name().to_owned()];
    let result =
        result.ok_or_else(|| ExecutionError::no_such_overload(&operator.to_string(), types()));
    Ok(CowVal::Owned(result??.into_owned()))
}

/// For functions that take only doubles, since a client may have stored 3.0 as 3.
fn to_double<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let value = first(args)?;
    Ok(number(value.as_ref()).map_or(value, |x| CowVal::owned(CelDouble::from(x))))
}

fn charge_loop<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let range = first(args)?;
    spend(length(range.as_ref()).saturating_mul(TURN))?;
    // A map's own order differs each time, and a derived field would then never be right.
    let Some(map) = range.downcast_ref::<CelMap>() else { return Ok(range) };
    let mut keys: Vec<_> = map.inner().keys().collect();
    keys.sort();
    Ok(CowVal::owned(CelList::from(
        keys.iter().map(|key| key.inner().clone_as_boxed()).collect::<Vec<_>>(),
    )))
}

/// Charges ahead for `replace` and `join`, whose result can be far larger than their input.
fn charge_growth<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let text = |index: usize| Some(args.get(index)?.downcast_ref::<CelString>()?.inner());
    let (times, inserted) = match (text(0), text(1), text(2)) {
        (Some(whole), Some(old), Some(new)) => (whole.matches(old).count(), new.len()),
        (None, Some(separator), None) => (length(args[0].as_ref()), separator.len()),
        _ => (0, 0),
    };
    spend(times.saturating_mul(inserted))?;
    first(args)
}

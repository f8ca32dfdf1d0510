//! What a rewritten expression calls in place of CEL's operators: the same, gentle with null and
//! charged to the budget.

use std::cmp::Ordering;

use cel::ExecutionError;
use cel::common::functions::Function;
use cel::common::types::{
    CelBool, CelBytes, CelDouble, CelInt, CelList, CelMap, CelNull, CelOptional, CelString, CelUInt,
};
use cel::common::value::{CowVal, Val};

use super::machine::{self, failure};
use super::parts::{OF_A_LIST, part_of};
use super::{Types, convert, library};
use crate::value::Value;

/// What one turn of a loop counts as.
const TURN: usize = 64;

/// Each with its number of arguments.
pub(super) const ALL: &[(&str, usize, Function)] = &[
    ("@+", 2, |args| arithmetic(args, '+')),
    ("@-", 2, |args| arithmetic(args, '-')),
    ("@*", 2, |args| arithmetic(args, '*')),
    ("@/", 2, |args| arithmetic(args, '/')),
    ("@%", 2, |args| arithmetic(args, '%')),
    ("@<", 2, |args| compare(args, Ordering::is_lt)),
    ("@<=", 2, |args| compare(args, Ordering::is_le)),
    ("@>", 2, |args| compare(args, Ordering::is_gt)),
    ("@>=", 2, |args| compare(args, Ordering::is_ge)),
    ("@truth", 1, truth),
    ("@within", 2, within),
    ("@field", 2, field),
    ("@has", 2, has),
    ("@optional", 2, optional),
    ("@size", 1, size),
    ("@orValue", 2, or_value),
    ("@hasValue", 1, has_value),
    ("@loop", 1, loop_over_keys),
    ("@entries", 1, loop_over_entries),
    ("@use", 1, charge_use),
    ("@replace", 3, charge_growth),
    ("@indexOf", 2, charge_search),
    ("@lastIndexOf", 2, charge_search),
    ("@call", 2, call),
    ("@call", 3, call),
    ("@call", 4, call),
    ("@call", 5, call),
];

type Args<'b, 'v> = Vec<CowVal<'b, 'v>>;
type Answer<'b, 'v> = Result<CowVal<'b, 'v>, ExecutionError>;

fn exactly<'b, 'v, const N: usize>(
    args: Args<'b, 'v>,
) -> Result<[CowVal<'b, 'v>; N], ExecutionError> {
    args.try_into().map_err(|_| ExecutionError::MissingArgumentOrTarget)
}

fn spend(cost: usize) -> Result<(), ExecutionError> {
    machine::spend(cost).map_err(failure)
}

fn boolean<'b, 'v>(value: bool) -> Answer<'b, 'v> {
    Ok(CowVal::owned(CelBool::from(value)))
}

fn converted<'b, 'v>(value: &Value) -> Answer<'b, 'v> {
    Ok(CowVal::Owned(convert::to_cel(value).map_err(failure)?))
}

fn is_null(value: &dyn Val) -> bool {
    Types::of_cel(value) == Types::NULL
}

fn number(value: &dyn Val) -> Option<f64> {
    let int = || value.downcast_ref::<CelInt>().map(|n| *n.inner() as f64);
    let uint = || value.downcast_ref::<CelUInt>().map(|n| *n.inner() as f64);
    value.downcast_ref::<CelDouble>().map(|x| *x.inner()).or_else(int).or_else(uint)
}

fn length(value: &dyn Val) -> usize {
    value.as_sizer().map_or(0, |sizer| usize::try_from(*sizer.size().inner()).unwrap_or(0))
}

/// Roughly what copying it takes.
fn weight(value: &dyn Val) -> usize {
    let text = || Some(value.downcast_ref::<CelString>()?.inner().len());
    let bytes = || Some(value.downcast_ref::<CelBytes>()?.inner().len());
    let list = || Some(value.downcast_ref::<CelList>()?.inner().iter().map(|v| weight(&**v)).sum());
    let map = || {
        let entries = value.downcast_ref::<CelMap>()?.inner().iter();
        Some(entries.map(|(key, value)| weight(key.inner()) + weight(&**value)).sum())
    };
    let other = || match value.downcast_ref::<CelOptional>() {
        Some(optional) => optional.option().map(weight),
        None if Types::of_cel(value) == Types::OTHER => {
            convert::from_val(value).ok().map(|v| v.size())
        }
        None => None,
    };
    8 + text().or_else(bytes).or_else(list).or_else(map).or_else(other).unwrap_or(0)
}

/// Says why an operator cannot take the two.
pub(super) fn mismatch(operator: &str, a: Types, b: Types) -> String {
    let hint = match (a, b) {
        (Types::NULL, _) | (_, Types::NULL) => Types::NULL.way_to(Types::ANY),
        (Types::TEXT, other) | (other, Types::TEXT) if operator == "+" => other.way_to(Types::TEXT),
        (Types::TEXT, other) | (other, Types::TEXT) => Types::TEXT.way_to(other),
        _ => "",
    };
    format!("`{operator}` does not take {a} with {b}{hint}")
}

/// CEL's arithmetic, except that integers and doubles mix, and that maps add up.
fn arithmetic<'b, 'v>(args: Args<'b, 'v>, operator: char) -> Answer<'b, 'v> {
    let [a, b] = exactly(args)?;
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
        // Adding zero makes a negative zero plain, which clients would show as -0.
        return Ok(CowVal::owned(CelDouble::from(result + 0.0)));
    }
    spend(length(a) + length(b))?;
    let types = [a, b].map(Types::of_cel);
    if operator == '+' && types == [Types::MAP; 2] {
        return own(library::position("merge"), &[CowVal::Borrowed(a), CowVal::Borrowed(b)]);
    }
    let result = match operator {
        _ if types.contains(&Types::NULL) => None,
        '+' => a.as_adder().map(|a| a.add(b)),
        '-' => a.as_subtractor().map(|a| a.sub(b)),
        '*' => a.as_multiplier().map(|a| a.mul(b)),
        '/' => a.as_divider().map(|a| a.div(b)),
        _ => a.as_modder().map(|a| a.modulo(b)),
    };
    match result {
        Some(Ok(result)) => Ok(CowVal::Owned(result.into_owned())),
        Some(Err(error)) if types[0] == types[1] => Err(error),
        _ => Err(failure(mismatch(&operator.to_string(), types[0], types[1]))),
    }
}

fn compare<'b, 'v>(args: Args<'b, 'v>, holds: fn(Ordering) -> bool) -> Answer<'b, 'v> {
    let [a, b] = exactly(args)?;
    let order = a.as_comparer().and_then(|a| a.compare(b.as_ref()).ok());
    match (order, Types::of_cel(a.as_ref()), Types::of_cel(b.as_ref())) {
        // Two numbers have no order only if one is NaN.
        (_, Types::NULL, _) | (_, _, Types::NULL) | (None, Types::NUMBER, Types::NUMBER) => {
            boolean(false)
        }
        (Some(order), ..) => boolean(holds(order)),
        (None, a, b) => Err(failure(mismatch("<` or `>", a, b))),
    }
}

fn truth<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let [value] = exactly(args)?;
    match Types::of_cel(value.as_ref()) {
        Types::BOOL => Ok(value),
        Types::NULL => boolean(false),
        other => Err(failure(format!(
            "a condition takes a boolean, not {other}; compare it, or use `has(…)` or `.orValue(…)`"
        ))),
    }
}

/// Firestore's keys are text, so a number or a boolean is looked up as that too.
fn as_text(key: &dyn Val) -> Option<CelString<'static>> {
    let is_plain = Types::NUMBER.or(Types::BOOL).meets(Types::of_cel(key));
    super::key(is_plain.then(|| convert::from_val(key).ok())??).ok().map(CelString::from)
}

fn within<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let [item, all] = exactly(args)?;
    let (item, all) = (item.as_ref(), all.as_ref());
    match (Types::of_cel(all), all.as_container()) {
        (Types::NULL, _) => boolean(false),
        (Types::MAP, _) => boolean(find(all, item).is_ok_and(|found| found.is_some())),
        (Types::LIST, Some(list)) => boolean(list.contains(item)?),
        (other, _) => Err(failure(format!(
            "`in` takes a list or a map, not {other}; text has `.contains(…)`"
        ))),
    }
}

fn find<'b, 'v>(
    of: &'b (dyn Val + 'v),
    key: &dyn Val,
) -> Result<Option<CowVal<'b, 'v>>, &'static str> {
    if let Some(optional) = of.downcast_ref::<CelOptional>() {
        return optional.option().map_or(Ok(None), |inner| find(inner, key));
    }
    let get = |key: &dyn Val| of.as_indexer()?.get(key).ok();
    match (Types::of_cel(of), key.downcast_ref::<CelString>().map(CelString::inner)) {
        (Types::MAP, _) => Ok(get(key).or_else(|| get(&as_text(key)?))),
        (Types::LIST, Some(name)) if length(of) > 0 || name == "length" => Err(OF_A_LIST),
        (Types::LIST, _) => Ok(get(key)),
        (Types::TIME | Types::OTHER, Some(name)) | (Types::TEXT, Some(name @ "length")) => {
            let part = part_of(&convert::from_val(of).unwrap_or_default(), name)?;
            Ok(part.and_then(|part| converted(&part).ok()))
        }
        _ => Ok(None),
    }
}

fn field<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let [of, key] = exactly(args)?;
    let found = match of {
        CowVal::Borrowed(of) => find(of, key.as_ref()),
        CowVal::Owned(of) => find(of.as_ref(), key.as_ref())
            .map(|found| found.map(|found| CowVal::Owned(found.into_owned()))),
    };
    let found = found.map_err(|why| machine::doubt(format!("a field reads as null: {why}")));
    Ok(found.ok().flatten().unwrap_or_else(|| CowVal::owned(CelNull)))
}

fn has<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let [of, key] = exactly(args)?;
    boolean(find(of.as_ref(), key.as_ref()).is_ok_and(|found| found.is_some()))
}

/// `x.?field`
fn optional<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let [of, key] = exactly(args)?;
    let found = find(of.as_ref(), key.as_ref()).ok().flatten();
    Ok(CowVal::owned(
        found.map_or_else(CelOptional::none, |found| CelOptional::of(found.into_owned())),
    ))
}

fn size<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let [value] = exactly(args)?;
    library::SIZED.admit(Types::of_cel(value.as_ref()), "`size`").map_err(failure)?;
    Ok(CowVal::owned(CelInt::from(length(value.as_ref()) as i64)))
}

fn or_value<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let [value, default] = exactly(args)?;
    Ok(match value.downcast_ref::<CelOptional>().map(CelOptional::option) {
        Some(Some(inner)) => CowVal::Owned(inner.clone_as_boxed()),
        None if !is_null(value.as_ref()) => value,
        _ => default,
    })
}

fn has_value<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let [value] = exactly(args)?;
    let optional = value.downcast_ref::<CelOptional>();
    boolean(optional.map_or(!is_null(value.as_ref()), |optional| optional.option().is_some()))
}

/// Charges for a loop. A map's own order differs each time, and a derived field would then never
/// be right, so its entries come sorted.
fn turns<'b, 'v>(
    range: &'b (dyn Val + 'v),
) -> Result<Vec<(&'b (dyn Val + 'v), &'b (dyn Val + 'v))>, ExecutionError> {
    library::RANGE.admit(Types::of_cel(range), "a loop").map_err(failure)?;
    spend(length(range).saturating_mul(TURN))?;
    let mut entries =
        Vec::from_iter(range.downcast_ref::<CelMap>().into_iter().flat_map(CelMap::inner));
    entries.sort_by_key(|(key, _)| *key);
    Ok(entries.into_iter().map(|(key, value)| (key.inner(), value.as_ref())).collect())
}

fn list<'b, 'v>(items: impl Iterator<Item = Box<dyn Val + 'v>>) -> Answer<'b, 'v> {
    Ok(CowVal::owned(CelList::from(items.collect::<Vec<_>>())))
}

fn loop_over_keys<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let [range] = exactly(args)?;
    let entries = turns(range.as_ref())?;
    match Types::of_cel(range.as_ref()) {
        Types::LIST => Ok(range),
        _ => list(entries.into_iter().map(|(key, _)| key.clone_as_boxed())),
    }
}

/// Each key or index with its value, as a list of two.
fn loop_over_entries<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let [range] = exactly(args)?;
    let pair = |key: &(dyn Val + 'v), value: &(dyn Val + 'v)| -> Box<dyn Val + 'v> {
        Box::new(CelList::from(vec![key.clone_as_boxed(), value.clone_as_boxed()]))
    };
    let of_map = turns(range.as_ref())?.into_iter().map(|(key, value)| pair(key, value));
    let items = range.downcast_ref::<CelList>().into_iter().flat_map(CelList::inner);
    list(of_map.chain(items.zip(0..).map(|(item, at)| pair(&CelInt::from(at), item.as_ref()))))
}

/// Charges for a loop's variable, beyond what its turn has paid for.
fn charge_use<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let [value] = exactly(args)?;
    spend(weight(value.as_ref()).saturating_sub(TURN))?;
    Ok(value)
}

/// Charges ahead for `replace`, whose result can be far larger than its input.
fn charge_growth<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let text = |index: usize| Some(args.get(index)?.downcast_ref::<CelString>()?.inner());
    if let (Some(whole), Some(old), Some(new)) = (text(0), text(1), text(2)) {
        spend(whole.matches(old).count().saturating_mul(new.len()))?;
    }
    args.into_iter().next().ok_or(ExecutionError::MissingArgumentOrTarget)
}

/// Charges ahead for a search that may compare the needle at every position.
fn charge_search<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let [text, needle] = exactly(args)?;
    spend(weight(text.as_ref()).saturating_mul(weight(needle.as_ref())) / machine::STEPS_PER_BYTE)?;
    Ok(text)
}

/// The library's function at the position that the first argument gives.
fn call<'b, 'v>(args: Args<'b, 'v>) -> Answer<'b, 'v> {
    let (position, args) = args.split_first().ok_or(ExecutionError::MissingArgumentOrTarget)?;
    own(number(position.as_ref()).map(|position| position as usize), args)
}

fn own<'b, 'v>(position: Option<usize>, args: &[CowVal<'_, '_>]) -> Answer<'b, 'v> {
    let function = position.and_then(|position| library::all().nth(position));
    let function = function.ok_or(ExecutionError::MissingArgumentOrTarget)?;
    let args = args.iter().map(|arg| convert::from_val(arg.as_ref())).collect::<Result<_, _>>();
    let result = args.and_then(|args| function.run(args)).map_err(failure)?;
    spend(result.size())?;
    converted(&result)
}

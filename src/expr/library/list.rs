//! Functions on lists. They compare as Firestore does, so integers and doubles mix.

use std::collections::BTreeSet;

use super::{Args, COUNT, Function, ITEMS, Param, global, method};
use crate::expr::{Types, machine};
use crate::value::{Ordered, Sum, Value};

const SEQUENCE: Types = Types::LIST.or(Types::TEXT);

pub(super) const ALL: &[Function] = &[
    method("sum", &[ITEMS], Types::NUMBER).by(sum),
    method("distinct", &[ITEMS], Types::LIST).by(distinct),
    method("sort", &[ITEMS], Types::LIST).by(sort),
    method("@sortBy", &[ITEMS], Types::LIST).by(sort_by),
    method("slice", &[ITEMS, COUNT, COUNT], Types::LIST).optional(1).by(slice),
    method("flatten", &[ITEMS, COUNT], Types::LIST).optional(1).by(flatten),
    method("reverse", &[Param::Of(SEQUENCE)], SEQUENCE).by(reverse),
    global("lists.range", &[COUNT], Types::LIST).by(range),
];

fn sum(mut args: Args) -> Result<Value, String> {
    let mut sum = Sum::default();
    for item in args.list(0) {
        Types::NUMBER.or(Types::NULL).admit(Types::of(&item), "it")?;
        sum.add(&item, 1);
    }
    Ok(sum.total().value())
}

fn distinct(mut args: Args) -> Result<Value, String> {
    let (mut items, mut seen) = (args.list(0), BTreeSet::new());
    items.retain(|item| seen.insert(Ordered(item.clone())));
    Ok(Value::Array(items))
}

fn sort(mut args: Args) -> Result<Value, String> {
    let mut items = args.list(0);
    items.sort_by(Value::order);
    Ok(Value::Array(items))
}

/// The loop has made each item a list of its key and itself.
fn sort_by(mut args: Args) -> Result<Value, String> {
    let pair = |pair: Value| <[Value; 2]>::try_from(pair.into_items()).unwrap_or_default();
    let mut pairs: Vec<_> = args.list(0).into_iter().map(pair).collect();
    pairs.sort_by(|[a, _], [b, _]| a.order(b));
    Ok(Value::Array(pairs.into_iter().map(|[_, item]| item).collect()))
}

fn slice(mut args: Args) -> Result<Value, String> {
    let (start, length) = args.span(1)?;
    Ok(Value::Array(args.list(0).into_iter().skip(start).take(length).collect()))
}

fn flatten(mut args: Args) -> Result<Value, String> {
    let mut items = args.list(0);
    for _ in 0..args.count_or(1, 1)? {
        if items.iter().all(|item| item.as_array().is_none()) {
            break;
        }
        items = items.into_iter().flat_map(Value::into_items).collect();
    }
    Ok(Value::Array(items))
}

fn reverse(mut args: Args) -> Result<Value, String> {
    Ok(match args.take(0) {
        Value::String(text) => text.chars().rev().collect::<String>().into(),
        list => Value::Array(list.into_items().into_iter().rev().collect()),
    })
}

fn range(args: Args) -> Result<Value, String> {
    let length = args.count_or(0, 0)?;
    // Ahead, and by the memory that it takes.
    machine::spend(length.saturating_mul(size_of::<Value>()))?;
    Ok(Value::Array((0..length as i64).map(Value::Integer).collect()))
}

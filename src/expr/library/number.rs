//! Functions on numbers. Each takes integers too, since a client may have stored 3.0 as 3.

use super::{Args, Function, NUMBER, Param, count, global};
use crate::expr::Types;
use crate::value::{Exact, Value};

const DIGITS: Param = Param::Checked(Types::NUMBER, |value| digits(value).map(drop));

pub(super) const ALL: &[Function] = &[
    global("round", &[NUMBER, DIGITS], Types::NUMBER).optional(1).by(round),
    global("math.ceil", &[NUMBER], Types::NUMBER).by(|a| whole(&a, f64::ceil)),
    global("math.floor", &[NUMBER], Types::NUMBER).by(|a| whole(&a, f64::floor)),
    global("math.round", &[NUMBER], Types::NUMBER).by(|a| whole(&a, f64::round)),
    global("math.trunc", &[NUMBER], Types::NUMBER).by(|a| whole(&a, f64::trunc)),
    global("math.isFinite", &[NUMBER], Types::BOOL).by(|a| Ok(a.double(0).is_finite().into())),
    global("math.isInf", &[NUMBER], Types::BOOL).by(|a| Ok(a.double(0).is_infinite().into())),
    global("math.isNaN", &[NUMBER], Types::BOOL).by(|a| Ok(a.double(0).is_nan().into())),
    global("math.abs", &[NUMBER], Types::NUMBER),
    global("math.sign", &[NUMBER], Types::NUMBER),
    global("math.sqrt", &[NUMBER], Types::NUMBER),
];

/// Adding zero makes a negative zero plain.
fn whole(args: &Args, round: fn(f64) -> f64) -> Result<Value, String> {
    Ok((round(args.double(0)) + 0.0).into())
}

fn digits(value: &Value) -> Result<u32, String> {
    let digits = count(value).ok().filter(|digits| *digits <= 15);
    Ok(digits.ok_or("expected 0 to 15 digits")? as u32)
}

fn round(args: Args) -> Result<Value, String> {
    let digits = args.0.get(1).map_or(Ok(0), digits)?;
    Ok(Exact::as_printed(args.get(0)).map(|number| number.round(digits).value()).into())
}

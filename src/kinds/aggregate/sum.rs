//! A sum that is exact, so that taking a number out undoes putting it in.

use num_bigint::{BigInt, BigUint, Sign};

use crate::value::Value;

/// Every finite double is a whole multiple of 2^-1074.
const SCALE: u64 = 1074;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Sum {
    /// The finite numbers, in units of 2^-1074.
    scaled: BigInt,
    /// How many numbers of each class, by the indexes below.
    counts: [i64; 5],
}

const INTEGERS: usize = 0;
const DOUBLES: usize = 1;
const NANS: usize = 2;
const INFINITIES: usize = 3;
const NEGATIVE_INFINITIES: usize = 4;

impl Sum {
    /// Adds `value` `times` times, which may be negative. What is no number is ignored.
    pub(super) fn add(&mut self, value: &Value, times: i64) {
        let class = match *value {
            Value::Integer(n) => {
                self.scaled += (BigInt::from(n) * times) << SCALE;
                INTEGERS
            }
            Value::Double(f64::INFINITY) => INFINITIES,
            Value::Double(f64::NEG_INFINITY) => NEGATIVE_INFINITIES,
            Value::Double(x) if x.is_nan() => NANS,
            Value::Double(x) => {
                let (exponent, fraction) =
                    ((x.to_bits() >> 52) & 0x7ff, x.to_bits() & ((1 << 52) - 1));
                let mantissa = if exponent == 0 { fraction } else { fraction | 1 << 52 };
                let times = if x < 0.0 { -times } else { times };
                self.scaled += (BigInt::from(mantissa) * times) << exponent.saturating_sub(1);
                DOUBLES
            }
            _ => return,
        };
        self.counts[class] = self.counts[class].saturating_add(times);
    }

    pub(super) fn merge(&mut self, other: &Self, times: i64) {
        self.scaled += &other.scaled * times;
        for (count, more) in self.counts.iter_mut().zip(other.counts) {
            *count = count.saturating_add(more.saturating_mul(times));
        }
    }

    pub(super) fn count(&self) -> i64 {
        self.counts.iter().fold(0, |sum, count| sum.saturating_add(*count))
    }

    pub(super) fn total(&self) -> Value {
        let integer = (self.count() == self.counts[INTEGERS])
            .then(|| i64::try_from(&self.scaled >> SCALE).ok());
        integer.flatten().map_or_else(|| self.divided_by(1).into(), Value::Integer)
    }

    pub(super) fn average(&self) -> Value {
        u64::try_from(self.count())
            .ok()
            .filter(|count| *count > 0)
            .map(|count| self.divided_by(count))
            .into()
    }

    /// Rounded once, so an average never leaves the range of its numbers.
    fn divided_by(&self, divisor: u64) -> f64 {
        match [NANS, INFINITIES, NEGATIVE_INFINITIES].map(|class| self.counts[class] > 0) {
            [true, _, _] | [_, true, true] => f64::NAN,
            [_, true, _] => f64::INFINITY,
            [_, _, true] => f64::NEG_INFINITY,
            _ if self.scaled.sign() == Sign::Minus => {
                -nearest_double(self.scaled.magnitude(), divisor)
            }
            _ => nearest_double(self.scaled.magnitude(), divisor),
        }
    }

    pub(super) fn encode(&self) -> Value {
        let shift = self.scaled.trailing_zeros().unwrap_or(0);
        Value::map([
            ("digits", (&self.scaled >> shift).to_str_radix(16).into()),
            ("shift", (shift as i64).into()),
            ("counts", self.counts.to_vec().into()),
        ])
    }

    pub(super) fn decode(value: &Value) -> Option<Self> {
        let map = value.as_map()?;
        let digits = BigInt::parse_bytes(map.get("digits")?.as_str()?.as_bytes(), 16)?;
        let shift = u16::try_from(map.get("shift")?.as_integer()?).ok()?;
        let counts: Option<Vec<_>> =
            map.get("counts")?.as_array()?.iter().map(Value::as_integer).collect();
        Some(Self { scaled: digits << shift, counts: counts?.try_into().ok()? })
    }
}

/// `scaled / divisor` as a double, ties to even.
fn nearest_double(scaled: &BigUint, divisor: u64) -> f64 {
    let dropped = (scaled / divisor).bits().saturating_sub(53);
    let unit = BigUint::from(divisor) << dropped;
    let mantissa = u64::try_from(scaled / &unit).unwrap_or(0);
    let twice_rest = (scaled % &unit) << 1;
    let up = twice_rest > unit || twice_rest == unit && mantissa % 2 == 1;
    // The mantissa's leading bit, and a carry out of it, land in the exponent where they belong.
    let bits = (dropped.min(2046) << 52) + mantissa + u64::from(up);
    f64::from_bits(bits.min(f64::INFINITY.to_bits()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(values: &[Value]) -> Sum {
        let mut sum = Sum::default();
        values.iter().for_each(|value| sum.add(value, 1));
        assert_eq!(Sum::decode(&sum.encode()).as_ref(), Some(&sum));
        sum
    }

    #[test]
    fn it_rounds_as_the_hardware_does_for_one_operation() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let a = f64::from_bits(rng.u64(..) >> (rng.u32(0..2) * 11));
            let b = f64::from_bits(a.to_bits() ^ rng.u64(..) >> 8)
                * if rng.bool() { 1.0 } else { -1.0 };
            assert_eq!(of(&[a.into(), b.into()]).total(), (a + b).into(), "{a:e} + {b:e}");
            assert_eq!(
                of(&[a.into(), 0.into(), 0.into()]).average(),
                (a / 3.0).into(),
                "{a:e} / 3"
            );
        }
    }

    #[test]
    fn a_number_that_leaves_takes_its_effect_along() {
        for passing in [1e300, f64::NAN, f64::INFINITY, 0.1] {
            let mut sum = of(&[1.into(), passing.into(), 2.into()]);
            sum.add(&passing.into(), -1);
            assert_eq!(sum.total(), 3.into());
        }
    }

    #[test]
    fn the_edges_are_those_of_a_firestore_query() {
        assert_eq!(of(&[]).total(), 0.into());
        assert_eq!(of(&["3".into()]).average(), Value::Null);
        assert_eq!(of(&[i64::MAX.into(), 1.into()]).total(), 2f64.powi(63).into());
        assert_eq!(of(&[f64::MAX.into(), f64::MAX.into()]).total(), f64::INFINITY.into());
        assert_eq!(of(&[f64::INFINITY.into(), f64::NEG_INFINITY.into()]).total(), f64::NAN.into());
        assert_eq!(of(&[0.1.into(), 0.1.into(), 0.1.into()]).average(), 0.1.into());
    }
}

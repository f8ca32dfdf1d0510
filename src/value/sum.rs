//! A sum that is exact, so that taking a number out undoes putting it in.

use num_bigint::BigInt;

use super::Value;
use super::exact::{Exact, Operation, SCALE, units};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Sum {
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
    /// Adds `value` `times` times, which may be negative. It is a number or an encoded sum, or
    /// else is ignored.
    pub(crate) fn add(&mut self, value: &Value, times: i64) {
        let class = match *value {
            Value::Integer(n) => {
                self.scaled += (BigInt::from(n) * times) << SCALE;
                INTEGERS
            }
            Value::Double(f64::INFINITY) => INFINITIES,
            Value::Double(f64::NEG_INFINITY) => NEGATIVE_INFINITIES,
            Value::Double(x) if x.is_nan() => NANS,
            Value::Double(x) => {
                self.scaled += units(x) * times;
                DOUBLES
            }
            _ => return Self::decode(value).into_iter().for_each(|sum| self.merge(&sum, times)),
        };
        self.counts[class] = self.counts[class].saturating_add(times);
    }

    pub(crate) fn merge(&mut self, other: &Self, times: i64) {
        self.scaled += &other.scaled * times;
        for (count, more) in self.counts.iter_mut().zip(other.counts) {
            *count = count.saturating_add(more.saturating_mul(times));
        }
    }

    pub(crate) fn count(&self) -> i64 {
        self.counts.iter().fold(0, |sum, count| sum.saturating_add(*count))
    }

    pub(crate) fn total(&self) -> Exact {
        match [NANS, INFINITIES, NEGATIVE_INFINITIES].map(|class| self.counts[class] > 0) {
            [true, _, _] | [_, true, true] => Exact::Beyond(f64::NAN),
            [_, true, _] => Exact::Beyond(f64::INFINITY),
            [_, _, true] => Exact::Beyond(f64::NEG_INFINITY),
            _ => Exact::of_units(&self.scaled, self.count() == self.counts[INTEGERS]),
        }
    }

    /// It is exact too, so it never leaves the range of its numbers.
    pub(crate) fn average(&self) -> Option<Exact> {
        self.total().apply(Operation::Divide, self.count().max(0).into())
    }

    /// Roughly the bytes that it takes when stored.
    pub(crate) fn size(&self) -> usize {
        let bits = self.scaled.bits() - self.scaled.trailing_zeros().unwrap_or(0);
        if *self == Self::default() { 0 } else { 80 + bits as usize / 4 }
    }

    pub(crate) fn encode(&self) -> Value {
        let shift = self.scaled.trailing_zeros().unwrap_or(0);
        Value::map([
            ("digits", (&self.scaled >> shift).to_str_radix(16).into()),
            ("shift", (shift as i64).into()),
            ("counts", self.counts.to_vec().into()),
        ])
    }

    pub(crate) fn decode(value: &Value) -> Option<Self> {
        let map = value.as_map()?;
        let digits = BigInt::parse_bytes(map.get("digits")?.as_str()?.as_bytes(), 16)?;
        let shift = u16::try_from(map.get("shift")?.as_integer()?).ok()?;
        let counts: Option<Vec<_>> =
            map.get("counts")?.as_array()?.iter().map(Value::as_integer).collect();
        Some(Self { scaled: digits << shift, counts: counts?.try_into().ok()? })
    }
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
            assert_eq!(of(&[a.into(), b.into()]).total().value(), (a + b).into(), "{a:e} + {b:e}");
            assert_eq!(
                of(&[a.into(), 0.into(), 0.into()]).average().unwrap().value(),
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
            assert_eq!(sum.total().value(), 3.into());
        }
    }

    #[test]
    fn the_edges_are_those_of_a_firestore_query() {
        assert_eq!(of(&[]).total().value(), 0.into());
        assert_eq!(of(&["3".into()]).average(), None);
        assert_eq!(of(&[i64::MAX.into(), 1.into()]).total().value(), 2f64.powi(63).into());
        assert_eq!(of(&[f64::MAX.into(), f64::MAX.into()]).total().value(), f64::INFINITY.into());
        assert_eq!(
            of(&[f64::INFINITY.into(), f64::NEG_INFINITY.into()]).total().value(),
            f64::NAN.into()
        );
        assert_eq!(
            of(&[0.1.into(), 0.1.into(), 0.1.into()]).average().unwrap().value(),
            0.1.into()
        );
    }
}

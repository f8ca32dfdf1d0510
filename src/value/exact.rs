//! Arithmetic that rounds only once, when its result becomes a value.

use num_bigint::{BigInt, BigUint, Sign};

use super::Value;

/// Every finite double is a whole multiple of 2^-1074.
pub(super) const SCALE: u64 = 1074;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Exact {
    Ratio {
        above: BigInt,
        /// Positive.
        below: BigInt,
        /// Whether it came of integers, with no division.
        is_integer: bool,
    },
    /// NaN or an infinity.
    Beyond(f64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
}

/// A finite double in units of 2^-1074.
pub(super) fn units(x: f64) -> BigInt {
    let (exponent, fraction) = ((x.to_bits() >> 52) & 0x7ff, x.to_bits() & ((1 << 52) - 1));
    let mantissa = BigInt::from(if exponent == 0 { fraction } else { fraction | 1 << 52 });
    (if x < 0.0 { -mantissa } else { mantissa }) << exponent.saturating_sub(1)
}

fn power_of_ten(exponent: u32) -> BigInt {
    BigInt::from(10).pow(exponent)
}

impl From<i64> for Exact {
    fn from(n: i64) -> Self {
        Self::Ratio { above: n.into(), below: 1.into(), is_integer: true }
    }
}

impl Exact {
    pub(super) fn of_units(units: &BigInt, is_integer: bool) -> Self {
        let twos = units.trailing_zeros().unwrap_or(SCALE).min(SCALE);
        Self::Ratio { above: units >> twos, below: BigInt::from(1) << (SCALE - twos), is_integer }
    }

    /// A number as it is printed: 0.1 is a tenth, though no double is.
    pub(crate) fn as_printed(value: &Value) -> Option<Self> {
        let x = match *value {
            Value::Integer(n) => return Some(n.into()),
            Value::Double(x) if !x.is_finite() => return Some(Self::Beyond(x)),
            _ => value.as_double()?.to_string(),
        };
        let (whole, fraction) = x.split_once('.').unwrap_or((&x, ""));
        let above = [whole, fraction].concat().parse().ok()?;
        Some(Self::Ratio { above, below: power_of_ten(fraction.len() as u32), is_integer: false })
    }

    /// `None` for a division by zero.
    pub(crate) fn apply(self, operation: Operation, other: Self) -> Option<Self> {
        if operation == Operation::Divide
            && matches!(&other, Self::Ratio { above, .. } if above.sign() == Sign::NoSign)
        {
            return None;
        }
        let (
            Self::Ratio { above: a, below: b, is_integer: first },
            Self::Ratio { above: c, below: d, is_integer: second },
        ) = (&self, &other)
        else {
            let (x, y) = (self.double(), other.double());
            return Self::as_printed(&Value::Double(match operation {
                Operation::Add => x + y,
                Operation::Subtract => x - y,
                Operation::Multiply => x * y,
                Operation::Divide => x / y,
            }));
        };
        let (above, below) = match operation {
            Operation::Add => (a * d + c * b, b * d),
            Operation::Subtract => (a * d - c * b, b * d),
            Operation::Multiply => (a * c, b * d),
            Operation::Divide if c.sign() == Sign::Minus => (-(a * d), -(b * c)),
            Operation::Divide => (a * d, b * c),
        };
        let is_integer = *first && *second && operation != Operation::Divide;
        Some(Self::Ratio { above, below, is_integer })
    }

    /// Halves go away from zero.
    pub(crate) fn round(self, digits: u32) -> Self {
        let Self::Ratio { above, below, is_integer: false } = &self else { return self };
        let scale = power_of_ten(digits);
        let half = BigInt::from_biguint(above.sign(), below.magnitude().clone());
        let above = (above * &scale * 2 + half) / (below * 2);
        Self::Ratio { above, below: scale, is_integer: false }
    }

    /// An integer if it is one and fits, or else the nearest double.
    pub(crate) fn value(&self) -> Value {
        let integer = match self {
            Self::Ratio { above, below, is_integer: true } => i64::try_from(above / below).ok(),
            _ => None,
        };
        integer.map_or_else(|| self.double().into(), Value::Integer)
    }

    fn double(&self) -> f64 {
        let (above, below) = match self {
            Self::Beyond(x) => return *x,
            Self::Ratio { above, below, .. } => (above, below),
        };
        let size = nearest_double(&(above.magnitude() << SCALE), below.magnitude());
        // Subtracting gives no negative zero.
        if above.sign() == Sign::Minus { 0.0 - size } else { size }
    }
}

/// `units / divisor` as a double, ties to even.
fn nearest_double(units: &BigUint, divisor: &BigUint) -> f64 {
    let dropped = (units / divisor).bits().saturating_sub(53);
    let unit = divisor << dropped;
    let mantissa = u64::try_from(units / &unit).unwrap_or(0);
    let twice_rest = (units % &unit) << 1;
    let up = twice_rest > unit || twice_rest == unit && mantissa % 2 == 1;
    // The mantissa's leading bit, and a carry out of it, land in the exponent where they belong.
    let bits = (dropped.min(2046) << 52) + mantissa + u64::from(up);
    f64::from_bits(bits.min(f64::INFINITY.to_bits()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quotient(a: i64, b: i64) -> Option<Exact> {
        Exact::from(a).apply(Operation::Divide, b.into())
    }

    #[test]
    fn the_exact_value_is_rounded() {
        for (a, b, right) in [(169, 40, 4.23), (-169, 40, -4.23), (169, -40, -4.23), (1, 3, 0.33)] {
            assert_eq!(quotient(a, b).unwrap().round(2).value(), right.into(), "{a} / {b}");
        }
        assert_eq!(quotient(1, 0), None);
    }

    #[test]
    fn nothing_rounds_to_a_negative_zero() {
        let zero = quotient(-1, 1000).unwrap().round(2).value();
        assert_eq!(zero.as_double().unwrap().to_bits(), 0);
    }

    #[test]
    fn a_double_as_printed_is_that_double_again() {
        let mut rng = fastrand::Rng::with_seed(1);
        for x in (0..2000).map(|_| Value::Double(f64::from_bits(rng.u64(..)))) {
            assert_eq!(Exact::as_printed(&x).unwrap().value(), x);
        }
    }
}

//! Firestore's order of values.

use std::cmp::Ordering;

use super::Value;

impl Value {
    /// Compares as a Firestore query does: by type, with all numbers as one type.
    pub(crate) fn order(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Integer(a), Self::Integer(b)) => a.cmp(b),
            (Self::Double(a), Self::Double(b)) => doubles(a, b),
            (Self::Integer(a), Self::Double(b)) => integer_and_double(*a, *b),
            (Self::Double(a), Self::Integer(b)) => integer_and_double(*b, *a).reverse(),
            (Self::Timestamp(a), Self::Timestamp(b)) => a.cmp(b),
            (Self::String(a), Self::String(b)) => a.cmp(b),
            (Self::Bytes(a), Self::Bytes(b)) => a.cmp(b),
            (Self::Reference(a), Self::Reference(b)) => a.split('/').cmp(b.split('/')),
            (
                Self::GeoPoint { latitude: a, longitude: x },
                Self::GeoPoint { latitude: b, longitude: y },
            ) => doubles(a, b).then(doubles(x, y)),
            (Self::Array(a), Self::Array(b)) => sequences(a.iter(), b.iter(), Self::order),
            (Self::Vector(a), Self::Vector(b)) => {
                a.len().cmp(&b.len()).then_with(|| sequences(a.iter(), b.iter(), doubles))
            }
            (Self::Map(a), Self::Map(b)) => {
                sequences(a.iter(), b.iter(), |a, b| a.0.cmp(b.0).then_with(|| a.1.order(b.1)))
            }
            _ => self.type_rank().cmp(&other.type_rank()),
        }
    }

    pub(crate) fn type_rank(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Bool(_) => 1,
            Self::Integer(_) | Self::Double(_) => 2,
            Self::Timestamp(_) => 3,
            Self::String(_) => 4,
            Self::Bytes(_) => 5,
            Self::Reference(_) => 6,
            Self::GeoPoint { .. } => 7,
            Self::Array(_) => 8,
            Self::Vector(_) => 9,
            Self::Map(_) => 10,
        }
    }
}

/// NaN comes before every other number.
fn doubles(a: &f64, b: &f64) -> Ordering {
    a.partial_cmp(b).unwrap_or_else(|| b.is_nan().cmp(&a.is_nan()))
}

fn integer_and_double(a: i64, b: f64) -> Ordering {
    // Past 2^53 the conversion rounds, so a tie is settled as integers.
    doubles(&(a as f64), &b).then_with(|| i128::from(a).cmp(&(b as i128)))
}

fn sequences<I: ExactSizeIterator>(
    a: I,
    b: I,
    compare: impl Fn(I::Item, I::Item) -> Ordering,
) -> Ordering {
    let by_length = a.len().cmp(&b.len());
    a.zip(b).map(|(a, b)| compare(a, b)).find(|o| o.is_ne()).unwrap_or(by_length)
}

/// A value as a key in Firestore's order, where `1` and `1.0` are one key.
#[derive(Clone, Debug)]
pub(crate) struct Ordered(pub Value);

impl Ord for Ordered {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.order(&other.0)
    }
}

impl PartialOrd for Ordered {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ordered {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Ordered {}

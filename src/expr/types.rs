//! The types that a value may have, as far as that is known without a document.

use std::fmt;

use cel::common::types::Kind;
use cel::common::value::Val;

use crate::value::Value;

/// A set of types.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Types(u16);

const NAMES: [&str; 10] = [
    "null",
    "a boolean",
    "a number",
    "text",
    "bytes",
    "a timestamp",
    "a duration",
    "a list",
    "a map",
    "a reference, geopoint or vector",
];

impl Types {
    pub(crate) const NULL: Self = Self(1);
    pub(crate) const BOOL: Self = Self(1 << 1);
    pub(crate) const NUMBER: Self = Self(1 << 2);
    pub(crate) const TEXT: Self = Self(1 << 3);
    pub(crate) const BYTES: Self = Self(1 << 4);
    pub(crate) const TIME: Self = Self(1 << 5);
    pub(crate) const DURATION: Self = Self(1 << 6);
    pub(crate) const LIST: Self = Self(1 << 7);
    pub(crate) const MAP: Self = Self(1 << 8);
    pub(crate) const OTHER: Self = Self(1 << 9);
    pub(crate) const ANY: Self = Self((1 << 10) - 1);

    pub(crate) const fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(super) const fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub(super) const fn but_null(self) -> Self {
        Self(self.0 & !Self::NULL.0)
    }

    pub(super) fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub(crate) fn of(value: &Value) -> Self {
        match value {
            Value::Null => Self::NULL,
            Value::Bool(_) => Self::BOOL,
            Value::Integer(_) | Value::Double(_) => Self::NUMBER,
            Value::String(_) => Self::TEXT,
            Value::Bytes(_) => Self::BYTES,
            Value::Timestamp(_) => Self::TIME,
            Value::Array(_) => Self::LIST,
            Value::Map(_) => Self::MAP,
            Value::Reference(_) | Value::GeoPoint { .. } | Value::Vector(_) => Self::OTHER,
        }
    }

    pub(super) fn of_cel(value: &dyn Val) -> Self {
        match value.get_type().kind() {
            Kind::NullType => Self::NULL,
            Kind::Boolean => Self::BOOL,
            Kind::Int | Kind::UInt | Kind::Double => Self::NUMBER,
            Kind::String => Self::TEXT,
            Kind::Bytes => Self::BYTES,
            Kind::Timestamp => Self::TIME,
            Kind::Duration => Self::DURATION,
            Kind::List => Self::LIST,
            Kind::Map => Self::MAP,
            _ => Self::OTHER,
        }
    }

    /// Says why `user`, which takes these types, cannot take what is one of `given`.
    pub(crate) fn admit(self, given: Self, user: &str) -> Result<(), String> {
        if self.meets(given.unless_null()) {
            return Ok(());
        }
        let (wanted, given) = (self.unless_null(), given.unless_null());
        Err(format!("{user} takes {wanted}, not {given}{}", given.way_to(wanted)))
    }

    /// Without null, if it can be anything else.
    pub(super) fn unless_null(self) -> Self {
        if self == Self::NULL { self } else { self.but_null() }
    }

    /// How such a value becomes one that is wanted.
    pub(super) fn way_to(self, wanted: Self) -> &'static str {
        match self {
            Self::NULL => "; `.orValue(…)` gives a missing field a default",
            Self::TEXT if wanted.meets(Self::NUMBER) => "; `double(…)` reads a number from text",
            Self::TEXT if wanted.meets(Self::TIME) => "; `timestamp(…)` reads a time from text",
            Self::TIME if wanted.meets(Self::TEXT) => "; `formatTime(…)` writes a time as text",
            Self::BOOL if wanted.meets(Self::NUMBER) => "; count with `countIf(…)` or `x ? 1 : 0`",
            Self::NUMBER if wanted.meets(Self::TEXT) => "; `string(…)` writes a number as text",
            Self::LIST if wanted.meets(Self::TEXT) => "; a list has `x in list` and `.join(…)`",
            _ => "",
        }
    }
}

impl fmt::Display for Types {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = (0..NAMES.len()).filter(|bit| self.0 >> bit & 1 == 1).map(|bit| NAMES[bit]);
        f.write_str(&names.collect::<Vec<_>>().join(" or "))
    }
}

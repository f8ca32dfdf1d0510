//! Times at Firestore's precision.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use chrono::{DateTime, SecondsFormat, Utc};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Error;

/// A time in the years 1 to 9999, to the microsecond.
///
/// In a serde type it is read from and stored as a Firestore timestamp.
///
/// ```
/// let time: afterwrite::Timestamp = "2024-02-27T00:19:05.342Z".parse()?;
/// assert_eq!(time.as_micros(), 1_708_993_145_342_000);
/// # Ok::<(), afterwrite::Error>(())
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

impl Timestamp {
    const MIN: i64 = -62_135_596_800_000_000;
    const MAX: i64 = 253_402_300_799_999_999;

    /// The time by this machine's clock.
    pub fn now() -> Self {
        Self::clamped(Utc::now().timestamp_micros())
    }

    /// The time `micros` microseconds after the Unix epoch, if Firestore can store it.
    pub fn from_micros(micros: i64) -> Option<Self> {
        (Self::MIN..=Self::MAX).contains(&micros).then_some(Self(micros))
    }

    /// Microseconds since the Unix epoch.
    pub fn as_micros(self) -> i64 {
        self.0
    }

    fn clamped(micros: i64) -> Self {
        Self(micros.clamp(Self::MIN, Self::MAX))
    }

    pub(crate) fn from_parts(seconds: i64, nanos: i64) -> Option<Self> {
        let nanos = Some(nanos).filter(|n| (0..1_000_000_000).contains(n))?;
        Self::from_micros(seconds.checked_mul(1_000_000)?.checked_add(nanos / 1000)?)
    }

    /// Seconds and nanoseconds.
    pub(crate) fn parts(self) -> (i64, i32) {
        (self.0.div_euclid(1_000_000), self.0.rem_euclid(1_000_000) as i32 * 1000)
    }

    pub(crate) fn to_chrono(self) -> DateTime<Utc> {
        DateTime::from_timestamp_micros(self.0).unwrap_or_default()
    }

    pub(crate) fn plus(self, duration: Duration) -> Self {
        let micros = i64::try_from(duration.as_micros()).unwrap_or(i64::MAX);
        Self::clamped(self.0.saturating_add(micros))
    }

    pub(crate) fn minus(self, duration: Duration) -> Self {
        let micros = i64::try_from(duration.as_micros()).unwrap_or(i64::MAX);
        Self::clamped(self.0.saturating_sub(micros))
    }

    /// The time passed since `earlier`, or zero.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(u64::try_from(self.0 - earlier.0).unwrap_or(0))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = match self.0 % 1000 {
            0 => SecondsFormat::Millis,
            _ => SecondsFormat::Micros,
        };
        f.write_str(&self.to_chrono().to_rfc3339_opts(digits, true))
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Timestamp {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let time = DateTime::parse_from_rfc3339(text.trim()).ok();
        time.and_then(|time| Self::from_micros(time.timestamp_micros()))
            .ok_or_else(|| Error::park("expected a time such as 2024-02-27T00:19:05.342Z"))
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // The firestore crate stores a newtype of this name as a timestamp.
        serializer.serialize_newtype_struct("FirestoreTimestamp", &self.to_string())
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

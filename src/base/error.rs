//! The one public error.

use std::fmt;

/// Why something failed and, in a handler, what becomes of the event.
///
/// `?` turns any standard error into one that is retried.
///
/// ```
/// use afterwrite::Error;
///
/// assert!(Error::retry("the payment service is down").is_retry());
/// assert!(!Error::park("no such product").is_retry());
/// ```
#[derive(Clone, Debug)]
pub struct Error {
    pub(crate) fate: Fate,
    message: String,
    /// Whether it may take long to pass, as when an index is being built or a receiver is down.
    pub(crate) lasts: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    /// Likely to pass at once, so worth another try within this delivery.
    Transient,
    Retry,
    Park,
}

/// The result of a handler, and of everything else in this crate.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

impl Error {
    /// A failure that may pass: the reply is 503, and the event comes again.
    pub fn retry(message: impl fmt::Display) -> Self {
        Self { fate: Fate::Retry, message: message.to_string(), lasts: false }
    }

    /// A failure that will not pass by itself: the event is stored for `failed replay`.
    pub fn park(message: impl fmt::Display) -> Self {
        Self { fate: Fate::Park, ..Self::retry(message) }
    }

    pub(crate) fn transient(message: impl fmt::Display) -> Self {
        Self { fate: Fate::Transient, ..Self::retry(message) }
    }

    pub(crate) fn lasting(message: impl fmt::Display) -> Self {
        Self::retry(message).perhaps_lasting()
    }

    pub(crate) fn perhaps_lasting(self) -> Self {
        Self { lasts: true, ..self }
    }

    /// Whether the event is retried, rather than parked.
    pub fn is_retry(&self) -> bool {
        self.fate != Fate::Park
    }

    /// The same failure, but never one that parks.
    pub(crate) fn retried(self) -> Self {
        if self.is_retry() { self } else { Self { fate: Fate::Retry, ..self } }
    }

    pub(crate) fn context(self, context: impl fmt::Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

// This conversion is why `Error` does not implement `std::error::Error` itself.
impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Self {
        Self::retry(with_causes(&error))
    }
}

impl From<Error> for Box<dyn std::error::Error + Send + Sync> {
    fn from(error: Error) -> Self {
        error.message.into()
    }
}

impl From<Error> for Box<dyn std::error::Error> {
    fn from(error: Error) -> Self {
        error.message.into()
    }
}

/// An error's message followed by those of its causes.
pub(crate) fn with_causes(error: &dyn std::error::Error) -> String {
    let mut message = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    message
}

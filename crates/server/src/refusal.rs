//! Errors that are the caller's to mend. Every other error is the edge's own.

use std::fmt::Display;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    /// It breaks a rule.
    #[error("{0}")]
    Invalid(String),
    /// It names something that is not there.
    #[error("there is no {0}")]
    Missing(String),
}

/// A request that was made on a view which is out of date.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Stale(pub String);

/// Returns a [`Refusal::Invalid`] with a formatted message unless the condition holds.
macro_rules! require {
    ($holds:expr, $($message:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            return Err($crate::internal::refusal::Refusal::Invalid(format!($($message)+)).into());
        }
    };
}
pub(crate) use require;

pub(crate) trait OrInvalid<T> {
    fn or_invalid(self) -> Result<T, Refusal>;
}

impl<T, E: Display> OrInvalid<T> for Result<T, E> {
    fn or_invalid(self) -> Result<T, Refusal> {
        self.map_err(|error| Refusal::Invalid(format!("{error:#}")))
    }
}

/// Reports an absence as the request's mistake.
pub(crate) trait OrMissing<T> {
    fn or_missing(self, what: impl Display) -> Result<T, Refusal>;
}

impl<T> OrMissing<T> for Option<T> {
    fn or_missing(self, what: impl Display) -> Result<T, Refusal> {
        self.ok_or_else(|| Refusal::Missing(what.to_string()))
    }
}

/// Refuses a name or a note that is too long, or more than one line.
pub(crate) fn check_text(what: &str, text: &str) -> Result<(), Refusal> {
    let fits = text.len() <= 256 && !text.contains(char::is_control);
    if fits { Ok(()) } else { Err(Refusal::Invalid(format!("{what} must be one line of at most 256 bytes"))) }
}

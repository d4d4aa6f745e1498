//! The error for an invalid configuration.

use std::fmt;

use kwitness_events::text::printable;

/// An error in the configuration, with the file, line and key that it refers to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    place: Option<String>,
    cause: String,
}

impl Error {
    pub(crate) fn new(place: impl fmt::Display, cause: impl fmt::Display) -> Self {
        Self { place: Some(place.to_string()), cause: cause.to_string() }
    }

    /// Adds a location unless the error has one. The first to be added is the innermost, and so the
    /// most exact.
    pub(crate) fn or_else_at(self, place_cause: impl FnOnce(String) -> Self) -> Self {
        if self.place.is_some() { self } else { place_cause(self.cause) }
    }

    fn unknown(what: &str, given: &str, known: &[&str]) -> Self {
        let simple = |name: &str| name.to_lowercase().replace(['_', '-', '.'], "");
        let likeness =
            |name: &str| strsim::normalized_damerau_levenshtein(&simple(given), &simple(name));
        let best = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let cause = match best {
            Some(best) if likeness(best) > 0.55 => {
                format!("unknown {what} `{given}`; did you mean `{best}`?")
            }
            Some(_) => format!("unknown {what} `{given}`; expected one of: {}", known.join(", ")),
            None => format!("unknown {what} `{given}`; none is expected here"),
        };
        Self { place: None, cause }
    }

    /// The message for a name that is not among `known`. It suggests the most similar name.
    pub fn unknown_name(what: &str, given: &str, known: &[&str]) -> String {
        Self::unknown(what, given, known).cause
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(place) = &self.place {
            write!(f, "{}: ", printable(place))?;
        }
        f.write_str(&printable(&self.cause))
    }
}

impl std::error::Error for Error {}

impl serde::de::Error for Error {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self { place: None, cause: cause.to_string() }
    }

    fn unknown_field(field: &str, expected: &'static [&'static str]) -> Self {
        Self::unknown("key", field, expected)
    }

    fn unknown_variant(variant: &str, expected: &'static [&'static str]) -> Self {
        Self::unknown("value", variant, expected)
    }

    fn missing_field(field: &'static str) -> Self {
        Self::custom(format!("the key `{field}` is required"))
    }
}

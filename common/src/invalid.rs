//! The error for bad input.

use std::fmt::{self, Debug, Display};
use std::ops::RangeInclusive;

/// Input that cannot be used, with the cause in the user's terms.
///
/// A message marks the name of an option as `‹max_iterations›`. It is displayed in backticks, and a caller that has
/// other names for its options can [`respell`](Self::respell) it.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Invalid(String);

impl Invalid {
    /// An error in free words.
    pub fn new(message: impl Display) -> Self {
        Self(message.to_string())
    }

    /// Names the field, what was found there and what was expected.
    pub fn field(field: impl Display, found: impl Display, expected: impl Display) -> Self {
        Self(format!("{field}: found {found}, expected {expected}"))
    }

    /// A key that is not among `known`, with the nearest one that is.
    pub fn unknown_key(key: &str, known: &[&str]) -> Self {
        match nearest(key, known) {
            Some(near) => Self(format!("unknown key `{key}`; did you mean `{near}`?")),
            None => Self(format!("unknown key `{key}`, expected one of {}", known.join(", "))),
        }
    }

    /// Puts the file, option or outer field in front.
    #[must_use]
    pub fn within(self, place: impl Display) -> Self {
        Self(format!("{place}: {}", self.0))
    }

    /// The same error, with the name of each option written as `spell` gives it.
    #[must_use]
    pub fn respell(&self, spell: impl Fn(&str) -> String) -> Self {
        let mut pieces = self.0.split('‹');
        let first = pieces.next().unwrap_or_default().to_owned();
        Self(pieces.fold(first, |text, piece| match piece.split_once('›') {
            Some((name, rest)) if name.bytes().all(|c| c.is_ascii_lowercase() || c == b'_') => {
                text + &spell(name) + rest
            }
            _ => text + "‹" + piece,
        }))
    }

    /// Refuses a value outside `range`, NaN included.
    pub fn unless_within<T: PartialOrd + Debug>(
        field: impl Display,
        value: T,
        range: RangeInclusive<T>,
    ) -> Result<(), Self> {
        if range.contains(&value) {
            return Ok(());
        }
        let expected = format_args!("a value from {:?} to {:?}", range.start(), range.end());
        Err(Self::field(field, format_args!("{value:?}"), expected))
    }

    /// Refuses a list whose length is not `expected`, which is one entry `per` something.
    pub fn unless_length(field: impl Display, found: usize, expected: usize, per: &str) -> Result<(), Self> {
        if found == expected {
            return Ok(());
        }
        Err(Self::field(field, format_args!("{found} entries"), format_args!("{expected}, one per {per}")))
    }
}

impl Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.respell(|name| format!("`{name}`")).0)
    }
}

impl std::error::Error for Invalid {}

/// The word of `known` that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let word: String = word.to_lowercase().chars().take(64).collect();
    let likeness = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        strsim::jaro_winkler(&word, &candidate) + strsim::normalized_damerau_levenshtein(&word, &candidate)
    };
    let scored = known.iter().map(|&candidate| (likeness(candidate), candidate));
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|best| best.0 > 1.1).map(|best| best.1)
}

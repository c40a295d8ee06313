//! Scenario files: TOML with the keys of [`Scenario`].

use hcran_common::Invalid;
use hcran_common::network::Scenario;
use toml::{Table, Value};

use crate::text::excerpt;

/// A TOML document with its top-level keys in lower case.
pub fn parse_toml(text: &str) -> Result<Table, Invalid> {
    let table = text.parse::<Table>().map_err(|error| {
        let start = error.span().map_or(0, |span| span.start);
        let number = text.bytes().take(start).filter(|&byte| byte == b'\n').count();
        let line = text.lines().nth(number).unwrap_or_default().trim();
        let expected = format_args!("TOML such as `key = 1.5` ({})", error.message());
        Invalid::field(format_args!("line {}", number + 1), excerpt(line), expected)
    })?;
    let mut lower = Table::new();
    for (key, value) in table {
        if lower.insert(key.trim().to_lowercase(), value).is_some() {
            return Err(Invalid::field(key, "two values", "one"));
        }
    }
    Ok(lower)
}

/// The paper's scenario with the keys of `table` changed.
#[doc(hidden)]
pub fn from_table(table: &Table) -> Result<Scenario, Invalid> {
    if ["vary", "schemes"].iter().any(|key| table.contains_key(*key)) {
        return Err(Invalid::new("found a study, expected a scenario; `hcran sweep` runs it"));
    }
    let mut scenario = Scenario::default();
    for (key, value) in table {
        scenario.set(key, number(&known_key(key)?, value)?)?;
    }
    Ok(scenario)
}

/// `key` in lower case, if a scenario has it.
pub fn known_key(key: &str) -> Result<String, Invalid> {
    let lower = key.trim().to_lowercase();
    if Scenario::KEYS.contains(&lower.as_str()) { Ok(lower) } else { Err(Scenario::unknown_key(key)) }
}

/// A TOML value as a number, even if it is quoted.
pub fn number(key: &str, value: &Value) -> Result<f64, Invalid> {
    match value {
        Value::Integer(number) => Ok(*number as f64),
        Value::Float(number) => Ok(*number),
        Value::String(text) => parse_number(key, text),
        other => Err(Invalid::field(key, excerpt(&other.to_string()), "a number")),
    }
}

/// The text of a number, as typed.
pub fn parse_number(key: &str, text: &str) -> Result<f64, Invalid> {
    let number = text.trim().replace('\u{2212}', "-").parse();
    number.map_err(|_| Invalid::field(key, excerpt(text), "a number such as 10 or 3.7"))
}

//! JSON read field by field, so that an error can say where it is, what was found and what was expected.
//!
//! Values stay unparsed text until they are asked for: a large drop never becomes a tree in memory.

use std::fmt;

use hcran_common::Invalid;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::text::excerpt;

/// A value and the path that leads to it.
pub(crate) struct Field<'a> {
    text: &'a str,
    path: String,
}

/// An object's fields, with their keys in lower case.
pub(crate) struct Object<'a> {
    entries: Vec<(String, &'a RawValue)>,
    path: String,
}

impl<'a> Field<'a> {
    /// Checks the syntax of a whole document.
    pub fn root(text: &'a str) -> Result<Self, Invalid> {
        match serde_json::from_str::<&RawValue>(text) {
            Ok(raw) => Ok(Self { text: raw.get(), path: String::new() }),
            Err(error) => Err(syntax_error(text, &error)),
        }
    }

    pub fn refuse(&self, expected: impl fmt::Display) -> Invalid {
        Invalid::field(if self.path.is_empty() { "the document" } else { &self.path }, excerpt(self.text), expected)
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    pub fn is_null(&self) -> bool {
        self.text == "null"
    }

    /// The value as a `T`, if it is one.
    pub fn parse<T: Deserialize<'a>>(&self) -> Option<T> {
        serde_json::from_str(self.text).ok()
    }

    pub fn number(&self) -> Result<f64, Invalid> {
        self.parse().ok_or_else(|| self.refuse("a finite number"))
    }

    /// A count or an index. `10.0` is 10.
    pub fn whole(&self) -> Result<usize, Invalid> {
        let number = self.parse::<f64>().filter(|number| (0.0..1e15).contains(number) && number.fract() == 0.0);
        number.map(|number| number as usize).ok_or_else(|| self.refuse("a whole number from 0 to 1e15"))
    }

    /// A string, trimmed and in lower case.
    pub fn word(&self) -> Result<String, Invalid> {
        self.parse::<String>().map(|word| word.trim().to_lowercase()).ok_or_else(|| self.refuse("a string"))
    }

    /// The entries of a list, of which there may be at most `most`.
    pub fn list(&self, most: usize) -> Result<Vec<Self>, Invalid> {
        let entries: Vec<&RawValue> = self.parse().ok_or_else(|| self.refuse("a list"))?;
        if entries.len() > most {
            return Err(Invalid::field(
                &self.path,
                format_args!("{} entries", entries.len()),
                format_args!("at most {most}"),
            ));
        }
        Ok(entries
            .iter()
            .enumerate()
            .map(|(i, raw)| Self { text: raw.get(), path: format!("{}[{i}]", self.path) })
            .collect())
    }

    /// Like [`list`](Self::list), but a lone value counts as a list of one, which is how MATLAB writes it.
    pub fn list_or_one(self, most: usize) -> Result<Vec<Self>, Invalid> {
        if self.text.starts_with('[') { self.list(most) } else { Ok(vec![self]) }
    }

    /// `[a, b]`.
    pub fn pair(&self, expected: &str) -> Result<[f64; 2], Invalid> {
        self.parse().ok_or_else(|| self.refuse(expected))
    }

    /// An object in which no key stands twice.
    pub fn object(&self) -> Result<Object<'a>, Invalid> {
        let Entries(mut entries) = self.parse().ok_or_else(|| self.refuse("an object"))?;
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        let object = Object { entries, path: self.path.clone() };
        match object.entries.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(pair) => Err(Invalid::field(object.path_of(&pair[0].0), "two values", "one")),
            None => Ok(object),
        }
    }
}

impl<'a> Object<'a> {
    /// Refuses any key but the `known` ones.
    pub fn only(self, known: &[&str]) -> Result<Self, Invalid> {
        match self.entries.iter().find(|(key, _)| !known.contains(&key.as_str())) {
            Some((key, _)) if self.path.is_empty() => Err(Invalid::unknown_key(key, known)),
            Some((key, _)) => Err(Invalid::unknown_key(key, known).within(&self.path)),
            None => Ok(self),
        }
    }

    /// A null counts as missing.
    pub fn optional(&self, key: &str) -> Option<Field<'a>> {
        let (_, raw) = self.entries.iter().find(|(name, _)| name == key)?;
        Some(Field { text: raw.get(), path: self.path_of(key) }).filter(|field| !field.is_null())
    }

    pub fn required(&self, key: &str) -> Result<Field<'a>, Invalid> {
        self.optional(key)
            .ok_or_else(|| Invalid::field(self.path_of(key), "nothing", "a value, as this key is required"))
    }

    fn path_of(&self, key: &str) -> String {
        if self.path.is_empty() { key.to_owned() } else { format!("{}.{key}", self.path) }
    }
}

/// Names the field in which the syntax breaks, and quotes the text there.
fn syntax_error(text: &str, error: &serde_json::Error) -> Invalid {
    /// Finding the field takes a tree of all that comes before it.
    const LARGEST_TREE: usize = 64 << 20;
    let line = text.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
    let rest = (0..error.column()).rev().find_map(|column| line.get(column..)).unwrap_or_default();
    let found = if error.is_eof() { "the end of the file".to_owned() } else { excerpt(rest) };
    let not_finite = ["NaN", "Inf"].iter().any(|word| rest.starts_with(word));
    let expected = if not_finite { "a finite number (in gain_db, null means no path)" } else { "valid JSON" };
    let mut parser = serde_json::Deserializer::from_str(if text.len() < LARGEST_TREE { text } else { "" });
    let path = serde_path_to_error::deserialize::<_, serde_json::Value>(&mut parser)
        .err()
        .map(|error| error.path().to_string());
    let path = path.filter(|path| path.len() > 1 && path.len() < 200).unwrap_or_else(|| "the document".to_owned());
    Invalid::field(path, found, format_args!("{expected} ({error})"))
}

/// An object's entries with repeated keys kept, which a map would hide.
struct Entries<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Entries<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Entries<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry::<String, _>()? {
            self.0.push((key.trim().to_lowercase(), value));
        }
        Ok(self)
    }
}

//! A call's keywords. Each value is read from its text, as the command reads a flag's.

use std::str::FromStr;
use std::time::Duration;

use hcran::{Invalid, Overrides, Scenario, Settings};
use hcran_files::text::excerpt;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::call::Call;
use crate::error::Result;

pub struct Keywords<'py> {
    /// Those not yet taken. One that is `None` counts as not given.
    texts: Vec<(String, String)>,
    /// Those that were asked for.
    known: Vec<&'static str>,
    display: Option<Bound<'py, PyAny>>,
}

impl<'py> Keywords<'py> {
    pub fn new(keywords: &Bound<'py, PyDict>) -> Result<Self> {
        let mut own = Self { texts: Vec::new(), known: Vec::with_capacity(64), display: None };
        own.add(keywords).map(|()| own)
    }

    fn add(&mut self, keywords: &Bound<'py, PyDict>) -> Result<()> {
        for (key, value) in keywords.iter().filter(|(_, value)| !value.is_none()) {
            let key = key.str()?.to_string_lossy().into_owned();
            match (key.as_str(), value.cast::<PyDict>()) {
                ("progress", _) => self.display = Some(value),
                ("set", Ok(keys)) if !keys.contains("set")? => self.add(keys)?,
                ("set", _) => return Err(Invalid::field("set", "another type", "a dict of scenario keys").into()),
                _ if self.texts.iter().any(|(known, _)| *known == key) => {
                    return Err(Invalid::field(key, "two values", "one").into());
                }
                _ => {
                    let seconds = value.getattr_opt(pyo3::intern!(value.py(), "total_seconds"))?;
                    let value = seconds.map_or(Ok(value), |seconds| seconds.call0())?;
                    self.texts.push((key, value.str()?.to_string_lossy().into_owned()));
                }
            }
        }
        Ok(())
    }

    pub fn text(&mut self, key: &'static str) -> Option<String> {
        self.known.push(key);
        self.texts.iter().position(|(given, _)| given == key).map(|at| self.texts.remove(at).1)
    }

    pub fn rename(&mut self, old: &str, new: &str) {
        self.texts.iter_mut().filter(|(key, _)| key == old).for_each(|(key, _)| new.clone_into(key));
    }

    /// `read` gives `None` for what is not the `expected`.
    pub fn read<T>(
        &mut self,
        key: &'static str,
        expected: &str,
        read: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let refuse = |text: &str| Invalid::field(format_args!("‹{key}›"), excerpt(text), expected);
        Ok(self.text(key).map(|text| read(&text).ok_or_else(|| refuse(&text))).transpose()?)
    }

    pub fn whole<T: FromStr>(&mut self, key: &'static str) -> Result<Option<T>> {
        self.read(key, "a whole number, 0 or more", |text| text.parse().ok())
    }

    pub fn number(&mut self, key: &'static str) -> Result<Option<f64>> {
        self.read(key, "a number", |text| text.parse().ok())
    }

    /// A value whose own error names its keyword.
    pub fn word<T: FromStr<Err = Invalid>>(&mut self, key: &'static str) -> Result<Option<T>> {
        Ok(self.text(key).map(|text| text.parse()).transpose()?)
    }

    pub fn switch(&mut self, key: &'static str) -> Result<Option<bool>> {
        self.read(key, "True or False", |text| match text.to_lowercase().as_str() {
            "true" | "yes" | "1" => Some(true),
            "false" | "no" | "0" => Some(false),
            _ => None,
        })
    }

    pub fn duration(&mut self, key: &'static str) -> Result<Option<Duration>> {
        self.read(key, "seconds, a timedelta, or a text such as '5ms'", |text| match text.parse::<f64>() {
            Ok(seconds) => (0.0..1e9).contains(&seconds).then(|| Duration::from_nanos((seconds * 1e9).round() as u64)),
            Err(_) => humantime::parse_duration(text).ok(),
        })
    }

    /// Refuses each of `keys` with the `reason`.
    pub fn refuse(&self, keys: &[&str], reason: &str) -> Result<()> {
        let given = self.texts.iter().find(|(key, text)| keys.contains(&key.as_str()) && text != "False");
        given.map_or(Ok(()), |(key, _)| Err(Invalid::new(format_args!("`{key}` {reason}")).into()))
    }

    /// The method, unchecked.
    pub fn settings(&mut self) -> Result<Settings> {
        let best = self.switch("best")?.unwrap_or(false);
        let settings = Settings::of_method(best, self.word("scheduler")?, self.word("model")?, self.word("protocol")?)?;
        self.change(settings, Settings::KEYS.iter().map(|&(key, _)| key))
    }

    /// `settings` with those of `keys` that are given.
    pub fn change(&mut self, mut settings: Settings, keys: impl IntoIterator<Item = &'static str>) -> Result<Settings> {
        for key in keys {
            self.text(key).map_or(Ok(()), |text| settings.set(key, &text))?;
        }
        Ok(settings)
    }

    /// The scenario keys, which are all that may be left; and how to run the call.
    pub fn finish(mut self) -> Result<(Overrides, Call<'py>)> {
        let threads = self.whole("threads")?;
        if self.display.as_ref().is_some_and(|display| !display.is_callable() && display.extract::<bool>().is_err()) {
            return Err(Invalid::field(
                "‹progress›",
                "another type",
                "True, False or a function of (task, done, most)",
            )
            .into());
        }
        let is_idle = |(key, text): &(String, String)| {
            text == "False" && ["fronthaul", "realtime", "unscored"].contains(&key.as_str())
        };
        self.texts.retain(|given| !is_idle(given));
        if let Some((key, _)) = self.texts.iter().find(|(key, _)| !Scenario::KEYS.contains(&key.as_str())) {
            return Err(Invalid::unknown_key(key, &[&self.known, Scenario::KEYS].concat()).into());
        }
        let words = Vec::from_iter(self.texts.iter().map(|(key, text)| format!("{key}={text}")));
        Ok((Overrides::parse(&words)?, Call { threads, display: self.display }))
    }
}

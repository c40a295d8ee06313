//! What the options of a sweep change in a study.

use std::path::Path;
use std::time::Duration;

use hcran_files::{scenario, text};
use hcran_study::parse_values;

use crate::{Input, Invalid, Overrides, Scheme, Settings, Study};

/// The options of a sweep, as the command and Python take them.
#[expect(missing_docs, reason = "each field is the flag of its name")]
pub struct Amendments {
    /// Unchecked, since the schemes may yet make sense of them.
    pub settings: Settings,
    pub overrides: Overrides,
    /// Each key with its values, as they are typed.
    pub vary: Vec<(String, String)>,
    pub schemes: Vec<String>,
    pub plots: Vec<String>,
    pub backhaul_delay: Option<Duration>,
    pub drops: Option<u64>,
    pub draws: Option<usize>,
    pub seed: Option<u64>,
    pub stage1_only: bool,
}

impl Amendments {
    /// The study of a scenario, a study file or a drop, with any warning.
    pub fn base(path: &Path, settings: &Settings) -> Result<(Study, Option<String>), Invalid> {
        if path.extension().is_some_and(|end| ["json", "npz"].iter().any(|known| end.eq_ignore_ascii_case(known))) {
            return Self::over_fading(&Input::load(Some(path), &Overrides::default(), 0)?);
        }
        Ok((text::parse_file(path, |text| Study::parse(text, settings))?, None))
    }

    /// [`Study::over_fading`], with a warning if that leaves channels unused.
    pub fn over_fading(input: &Input) -> Result<(Study, Option<String>), Invalid> {
        let is_given = |site: usize| input.drop.given(site).is_some_and(|given| given.channel.is_some());
        let warning = (0..input.drop.network().sites().len()).any(is_given).then(|| {
            format!(
                "{}: a sweep draws new fading from its gains, and does not use its channels; `solve` does",
                input.name()
            )
        });
        Ok((Study::over_fading(input)?, warning))
    }

    /// `study` as these options change it.
    pub fn apply(self, mut study: Study) -> Result<Study, Invalid> {
        study.apply(&self.overrides)?;
        self.backhaul_delay.into_iter().for_each(|delay| study.set_backhaul_delay(delay));
        self.vary(&mut study)?;
        if !self.schemes.is_empty() {
            study.schemes =
                self.schemes.iter().map(|text| Scheme::parse(text, &self.settings)).collect::<Result<_, _>>()?;
        } else if study.schemes.is_empty() {
            study.schemes = vec![Scheme::named_after(self.settings)];
        }
        refuse_unused(self.settings, &study.schemes)?;
        if !self.plots.is_empty() {
            study.plots = self.plots;
        }
        study.drops = self.drops.unwrap_or(study.drops);
        study.draws = self.draws.unwrap_or(study.draws);
        study.seed = self.seed.unwrap_or(study.seed);
        study.stage1_only |= self.stage1_only;
        Ok(study)
    }

    fn vary(&self, study: &mut Study) -> Result<(), Invalid> {
        let mut keys = Vec::new();
        for (key, values) in &self.vary {
            if Settings::KEYS.iter().any(|(setting, _)| *setting == key.replace('-', "_")) {
                return Err(Invalid::field(
                    "‹vary›",
                    format_args!("`{key}`"),
                    "a scenario key; compare methods with ‹scheme›",
                ));
            }
            let key = Study::varied_key(key).map_err(|error| error.within("‹vary›"))?;
            let is_delay = key == "backhaul_delay_ms";
            if keys.contains(&key) || self.overrides.has(&key) || (is_delay && self.backhaul_delay.is_some()) {
                let expected = "all its values in one list, and none in another option";
                return Err(Invalid::field("‹vary›", format_args!("`{key}` twice"), expected));
            }
            let number = |text: &str| match humantime::parse_duration(text) {
                Ok(delay) if is_delay => Ok(delay.as_nanos() as f64 / 1e6),
                _ => scenario::parse_number(&key, text),
            };
            let values = parse_values(&key, values, number);
            values.and_then(|values| study.vary(&key, values)).map_err(|error| error.within("‹vary›"))?;
            keys.push(key);
        }
        Ok(())
    }
}

/// Refuses an option of the method that no scheme has a use for.
fn refuse_unused(options: Settings, schemes: &[Scheme]) -> Result<(), Invalid> {
    let json = |settings: Settings| serde_json::to_value(settings).unwrap_or_default();
    let (given, lent): (_, Vec<_>) =
        (json(options), schemes.iter().map(|scheme| json(options.lent_to(&scheme.settings))).collect());
    let mut numbers = Settings::KEYS.iter().filter(|(_, words)| words.is_empty()).map(|&(key, _)| key);
    match numbers.find(|key| lent.iter().all(|settings| settings[key] != given[key])) {
        Some(key) => {
            Err(Invalid::new(format_args!("‹{key}› makes no sense with these schemes: none has a use for it")))
        }
        None => Ok(()),
    }
}

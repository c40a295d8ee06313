//! What a study varies and compares.

use std::collections::BTreeMap;
use std::time::Duration;

use hcran_common::network::{Network, Scenario, limits};
use hcran_common::{Clusters, Invalid, Settings};
use hcran_files::text::excerpt;
use hcran_files::{Input, Overrides, scenario};
use serde::{Deserialize, Serialize};
use toml::Value;

use crate::Scheme;
use crate::grid::{MOST_POINTS, parse_values};
use crate::plots::Plot;

/// The one key that can be varied and is not the scenario's.
const DELAY: &str = "backhaul_delay_ms";
const KEYS: &[&str] =
    &["title", "drops", "seed", "draws", "stage1_only", DELAY, "schemes", "plots", "scenario", "vary"];
const MOST_DROPS: u64 = 1_000_000_000;
const MOST_SCHEMES: usize = 32;

/// A grid of scenarios, the schemes to compare on it, and the plots to draw.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Study {
    /// Of the plots.
    pub title: String,
    /// Per point. Every point and scheme uses the same seeds.
    pub drops: u64,
    /// Each drop's seed follows from it.
    pub seed: u64,
    /// For the sampled SE; 0 skips it.
    pub draws: usize,
    /// Schedules the pilots, and designs no beams.
    pub stage1_only: bool,
    /// For scenarios with slots, unless the grid varies it.
    #[serde(skip_serializing_if = "is_zero")]
    pub backhaul_delay_ms: f64,
    /// The methods to compare.
    pub schemes: Vec<Scheme>,
    /// Empty for the usual ones.
    pub plots: Vec<String>,
    /// Every key of the scenario that the grid starts from.
    scenario: BTreeMap<String, f64>,
    /// The first key is the x axis of the plots, and changes slowest.
    vary: Vec<(String, Vec<f64>)>,
    /// A drop without its channels, as the text of its file. It takes the place of the scenario's networks.
    #[serde(skip_serializing_if = "Option::is_none")]
    network: Option<String>,
}

impl Default for Study {
    fn default() -> Self {
        Self {
            title: String::new(),
            drops: 100,
            seed: 0,
            draws: 0,
            stage1_only: false,
            backhaul_delay_ms: 0.0,
            schemes: Vec::new(),
            plots: Vec::new(),
            scenario: Scenario::default().recorded(),
            vary: Vec::new(),
            network: None,
        }
    }
}

fn is_zero(value: &f64) -> bool {
    *value == 0.0
}

fn delay(ms: f64) -> Result<Duration, Invalid> {
    Invalid::unless_within(DELAY, ms, 0.0..=60e3).map(|()| Duration::from_nanos((ms * 1e6).round() as u64))
}

impl Study {
    /// Reads a study file. Scenario keys may also stand at its top level, so a scenario is a study with one point.
    /// Its schemes change `base`.
    pub fn parse(text: &str, base: &Settings) -> Result<Self, Invalid> {
        let mut study = Self::default();
        for (key, value) in scenario::parse_toml(text)? {
            let refuse = |expected: &str| Invalid::field(&key, excerpt(&value.to_string()), expected);
            let whole = || {
                let number =
                    scenario::number(&key, &value).ok().filter(|n| (0.0..9e15).contains(n) && n.fract() == 0.0);
                number.map(|number| number as u64).ok_or_else(|| refuse("a whole number from 0 to 9e15"))
            };
            let texts =
                || one_or_many(&value).iter().map(|text| text.as_str().ok_or_else(|| refuse("a list of strings")));
            let table = || value.as_table().ok_or_else(|| refuse("a table of scenario keys"));
            match key.as_str() {
                "title" => value.as_str().ok_or_else(|| refuse("a string"))?.clone_into(&mut study.title),
                "drops" => study.drops = whole()?,
                "seed" => study.seed = whole()?,
                "draws" => study.draws = whole()? as usize,
                "stage1_only" => study.stage1_only = value.as_bool().ok_or_else(|| refuse("true or false"))?,
                DELAY => study.backhaul_delay_ms = scenario::number(&key, &value)?,
                "schemes" => {
                    study.schemes = texts().map(|text| Scheme::parse(text?, base)).collect::<Result<_, _>>()?
                }
                "plots" => study.plots = texts().map(|text| text.map(str::to_lowercase)).collect::<Result<_, _>>()?,
                "scenario" => table()?.iter().try_for_each(|(key, value)| study.set(key, value))?,
                "vary" => {
                    for (key, values) in table()? {
                        let values = one_or_many(values).iter().map(|value| match value.as_str() {
                            Some(range) if range.contains(':') => {
                                parse_values(key, range, |text| scenario::parse_number(key, text))
                            }
                            _ => scenario::number(key, value).map(|value| vec![value]),
                        });
                        study.vary(key, values.collect::<Result<Vec<_>, _>>()?.concat())?;
                    }
                }
                _ if Scenario::KEYS.contains(&key.as_str()) => study.set(&key, &value)?,
                _ => return Err(Invalid::unknown_key(&key, &[KEYS, Scenario::KEYS].concat())),
            }
        }
        Ok(study)
    }

    /// A study of the fading of one network: each of its drops has the gains, the covariances and the clusters of
    /// `input`, with channels and pilot noise of its own. The slots of a given series of channels go with it.
    pub fn over_fading(input: &Input) -> Result<Self, Invalid> {
        let (mut layout, mut study) = (input.drop.network().layout().clone(), Self::default());
        if (0..layout.sites.len()).any(|site| input.drop.series(site).is_some()) {
            layout.timeline.slots = 1;
        }
        layout.timeline.subcarriers = 1;
        study.scenario.insert("slots".to_owned(), layout.timeline.slots as f64);
        study.network = Some(Input::text_of(&Network::new(layout)?)?);
        Ok(study)
    }

    fn set(&mut self, key: &str, value: &Value) -> Result<(), Invalid> {
        let (key, mut scenario) = (scenario::known_key(key)?, self.base()?);
        scenario.set(&key, scenario::number(&key, value)?)?;
        self.scenario = scenario.recorded();
        Ok(())
    }

    /// Fixes keys of the scenario, which are then no longer varied.
    pub fn apply(&mut self, overrides: &Overrides) -> Result<(), Invalid> {
        if let Some(text) = &mut self.network {
            *text = Input::text_of(&Input::network_in(text, overrides)?)?;
        }
        self.scenario = overrides.apply(self.base()?)?.recorded();
        self.vary.retain(|(key, _)| !overrides.has(key));
        Ok(())
    }

    /// `key` as the grid spells it: a scenario key, or `backhaul_delay_ms`.
    pub fn varied_key(key: &str) -> Result<String, Invalid> {
        let is_delay =
            matches!(key.trim().to_lowercase().replace('-', "_").as_str(), DELAY | "backhaul_delay" | "delay_ms");
        if is_delay { Ok(DELAY.to_owned()) } else { scenario::known_key(key) }
    }

    /// Fixes the backhaul delay, which is then no longer varied.
    pub fn set_backhaul_delay(&mut self, delay: Duration) {
        self.backhaul_delay_ms = delay.as_nanos() as f64 / 1e6;
        self.vary.retain(|(key, _)| key != DELAY);
    }

    /// Adds a key to the grid, or replaces its values.
    pub fn vary(&mut self, key: &str, values: Vec<f64>) -> Result<(), Invalid> {
        let key = Self::varied_key(key)?;
        let check =
            |&value: &f64| if key == DELAY { delay(value).map(drop) } else { Scenario::default().set(&key, value) };
        values.iter().try_for_each(check)?;
        match self.vary.iter_mut().find(|(varied, _)| *varied == key) {
            Some((_, old)) => *old = values,
            None => self.vary.push((key, values)),
        }
        Ok(())
    }

    /// The varied keys, each with its values.
    pub fn grid(&self) -> &[(String, Vec<f64>)] {
        &self.vary
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        Invalid::unless_within("drops", self.drops, 1..=MOST_DROPS)?;
        Invalid::unless_within("draws", self.draws, limits::DRAWS)?;
        Invalid::unless_within("number of schemes", self.schemes.len(), 1..=MOST_SCHEMES)?;
        Invalid::unless_within("points in the grid", self.points(), 1..=MOST_POINTS)?;
        for (place, scheme) in self.schemes.iter().enumerate() {
            scheme.settings.check()?;
            if scheme.settings.bundle > 1 {
                return Err(Invalid::new(
                    "a ‹bundle› makes no sense in a sweep, whose drops have one subcarrier; use `solve`",
                ));
            }
            if self.schemes[..place].iter().any(|earlier| earlier.name == scheme.name) {
                return Err(Invalid::field(
                    "schemes",
                    format_args!("{} twice", excerpt(&scheme.name)),
                    "a name of its own for each",
                ));
            }
        }
        for (key, values) in &self.vary {
            if let Some(place) = (0..values.len()).find(|&place| values[..place].contains(&values[place])) {
                return Err(Invalid::field(key, format_args!("{} twice", values[place]), "each value once"));
            }
        }
        Plot::all_of(self)?;
        (0..self.points())
            .try_for_each(|point| self.scenario_at(point)?.check().and(self.delay_at(point).map(drop)))?;
        self.network_at(0)?;
        let sets_room = self.varies("users_per_rrh") || self.base()?.users_per_rrh != Scenario::default().users_per_rrh;
        if self.network.is_some()
            && sets_room
            && self.schemes.iter().all(|scheme| scheme.settings.clusters == Clusters::Given)
        {
            return Err(Invalid::new("users_per_rrh has no effect on a drop without ‹clusters› strongest"));
        }
        self.check_slots()
    }

    /// The one network of all drops at `point`, in a study of its fading.
    pub(crate) fn network_at(&self, point: usize) -> Result<Option<Network>, Invalid> {
        let varied = self.vary.iter().zip(self.values_at(point)).filter(|((key, _), _)| key != DELAY);
        let words: Vec<String> = varied.map(|((key, _), value)| format!("{key}={value}")).collect();
        let network = |text: &String| Input::network_in(text, &Overrides::parse(&words)?);
        let as_varied =
            |error: Invalid| error.respell(|name| format!("‹{}›", if name == "set" { "vary" } else { name }));
        self.network.as_ref().map(network).transpose().map_err(as_varied)
    }

    /// Refuses what only slots have a use for, where there are none.
    fn check_slots(&self) -> Result<(), Invalid> {
        let has_one_slot =
            |point| self.stage1_only || self.scenario_at(point).is_ok_and(|scenario| scenario.slots == 1);
        if (0..self.points()).any(|point| has_one_slot(point) && self.delay_at(point) != Ok(Duration::ZERO)) {
            return Err(Invalid::new("a backhaul delay has no effect on one slot or on Stage I; ‹set› slots=N"));
        }
        let is_too_late = |point| self.scenario_at(point).is_ok_and(|scenario| scenario.csi_delay >= scenario.slots);
        if (0..self.points()).any(is_too_late) {
            return Err(Invalid::new("csi_delay must be less than the slots, or no pilot is ever used; ‹set› slots=N"));
        }
        let needs_slots =
            |(key, _): &&(String, _)| ["slot_ms", "speed_kmh", "carrier_ghz", "sound_every"].contains(&key.as_str());
        match self.vary.iter().find(needs_slots).filter(|_| (0..self.points()).all(has_one_slot)) {
            Some((key, _)) => {
                Err(Invalid::new(format_args!("{key} has no effect on one slot or on Stage I; ‹set› slots=N")))
            }
            None => Ok(()),
        }
    }

    pub(crate) fn varies(&self, key: &str) -> bool {
        self.vary.iter().any(|(varied, _)| varied == key)
    }

    /// Whether some point has several slots.
    pub(crate) fn has_slots(&self) -> bool {
        (0..self.points()).any(|point| self.scenario_at(point).is_ok_and(|scenario| scenario.slots > 1))
    }

    pub(crate) fn delay_at(&self, point: usize) -> Result<Duration, Invalid> {
        let varied = self.vary.iter().zip(self.values_at(point)).find(|((key, _), _)| key == DELAY);
        delay(varied.map_or(self.backhaul_delay_ms, |(_, ms)| ms))
    }

    pub(crate) fn points(&self) -> usize {
        self.vary.iter().fold(1, |points, (_, values)| points.saturating_mul(values.len()))
    }

    /// The value of each varied key at `point`.
    pub(crate) fn values_at(&self, mut point: usize) -> Vec<f64> {
        let mut chosen = Vec::new();
        for (_, values) in self.vary.iter().rev() {
            chosen.insert(0, values[point % values.len()]);
            point /= values.len();
        }
        chosen
    }

    pub(crate) fn scenario_at(&self, point: usize) -> Result<Scenario, Invalid> {
        let mut scenario = self.base()?;
        for ((key, _), value) in self.vary.iter().zip(self.values_at(point)).filter(|((key, _), _)| key != DELAY) {
            scenario.set(key, value)?;
        }
        Ok(scenario)
    }

    fn base(&self) -> Result<Scenario, Invalid> {
        let mut scenario = Scenario::default();
        self.scenario.iter().try_for_each(|(key, &value)| scenario.set(key, value))?;
        Ok(scenario)
    }

    /// The first setting in which `other` differs, if it gives other rows or another summary.
    pub(crate) fn difference(&self, other: &Self) -> Option<&'static str> {
        let differences = [
            ("scenario", self.base() != other.base()),
            ("drop", self.network != other.network),
            ("varied keys", self.vary != other.vary),
            ("schemes", self.schemes != other.schemes),
            ("drops", self.drops != other.drops),
            ("seed", self.seed != other.seed),
            ("draws", self.draws != other.draws),
            ("stage1_only", self.stage1_only != other.stage1_only),
            ("backhaul delay", self.backhaul_delay_ms != other.backhaul_delay_ms),
            ("plots", self.plots != other.plots),
        ];
        differences.into_iter().find(|(_, differs)| *differs).map(|(name, _)| name)
    }
}

fn one_or_many(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

//! A command's INPUT: a scenario or a drop, with `--set` applied.

use std::path::Path;

use hcran_common::Invalid;
use hcran_common::network::{GivenChannels, Layout, Network, NetworkDrop, Scenario, SiteKind};

use crate::drop::{self, DROP, NETWORK};
use crate::text::{self, excerpt};
use crate::{NetworkFile, scenario};

/// Scenario keys set on the command line.
#[derive(Clone, Debug, Default)]
pub struct Overrides(Vec<(String, f64)>);

impl Overrides {
    /// Reads and checks words of the form `KEY=VALUE`.
    pub fn parse(words: &[String]) -> Result<Self, Invalid> {
        let entry = |word: &String| {
            let (key, value) =
                word.split_once('=').ok_or_else(|| Invalid::field("argument", excerpt(word), "KEY=VALUE"))?;
            let key = scenario::known_key(key)?;
            let value = scenario::parse_number(&key, value)?;
            Scenario::default().set(&key, value).map(|()| (key, value))
        };
        words.iter().map(entry).collect::<Result<_, _>>().map(Self).map_err(|error| error.within("--set"))
    }

    /// Whether `key` is among them.
    pub fn has(&self, key: &str) -> bool {
        self.0.iter().any(|(set, _)| set == key)
    }

    pub fn apply(&self, mut scenario: Scenario) -> Result<Scenario, Invalid> {
        self.0.iter().try_for_each(|(key, value)| scenario.set(key, *value))?;
        Ok(scenario)
    }

    /// A drop has its sites and users already, so only the frame and the powers can change.
    fn apply_to_drop(&self, layout: &mut Layout, given: &mut [GivenChannels]) -> Result<(), Invalid> {
        for &(ref key, value) in &self.0 {
            match key.as_str() {
                "pilots" => layout.pilots = value as usize,
                "coherence" => layout.coherence = value as usize,
                "rue_pilot_dbm" => layout.rue_pilot_dbm = value,
                "bue_pilot_dbm" => layout.bue_pilot_dbm = value,
                "noise_dbm" => {
                    let scale = 10_f64.powf((value - std::mem::replace(&mut layout.noise_dbm, value)) / 20.0);
                    given
                        .iter_mut()
                        .flat_map(|given| given.pilot_noise.iter_mut().flatten())
                        .for_each(|noise| *noise *= scale);
                }
                "rrh_power_dbm" | "mbs_power_dbm" => {
                    let kind = if key == "rrh_power_dbm" { SiteKind::Rrh } else { SiteKind::Mbs };
                    layout
                        .sites
                        .iter_mut()
                        .filter(|site| site.kind == kind)
                        .for_each(|site| site.max_power_dbm = value);
                }
                _ => {
                    let expected = "pilots, coherence, noise_dbm or a power, since a drop fixes the rest";
                    return Err(Invalid::field("--set", format_args!("`{key}`"), expected));
                }
            }
        }
        Ok(())
    }
}

/// The network that a command works on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Input {
    pub drop: NetworkDrop,
    /// What the drop was drawn from, unless it was read.
    pub scenario: Option<Scenario>,
}

impl Input {
    /// Reads a scenario or a drop; without a path, takes the paper's scenario. Whatever is random comes from `seed`.
    pub fn load(path: Option<&Path>, overrides: &Overrides, seed: u64) -> Result<Self, Invalid> {
        let drawn = |scenario: Scenario| Ok(Self { drop: scenario.draw(seed)?, scenario: Some(scenario) });
        let Some(path) = path else { return drawn(overrides.apply(Scenario::default())?) };
        text::parse_file(path, |text| {
            if !is_json(path, text) {
                return drawn(overrides.apply(scenario::from_table(&scenario::parse_toml(text)?)?)?);
            }
            let (mut layout, mut given) = drop::read(drop::open(text, &[DROP])?.1, &[])?;
            overrides.apply_to_drop(&mut layout, &mut given)?;
            Ok(Self { drop: NetworkDrop::new(Network::new(layout)?, given, seed)?, scenario: None })
        })
    }

    /// The `network.json` of a split drop, if `path` is one. Stage I can work on it.
    pub fn load_network(path: &Path, overrides: &Overrides) -> Result<Option<NetworkFile>, Invalid> {
        // A pipe can be read only once.
        if !path.is_file() || text::parse_file(path, |text| drop::open(text, &[NETWORK]).map(|_| ())).is_err() {
            return Ok(None);
        }
        let mut file = NetworkFile::read(path)?;
        let mut layout = file.network.layout().clone();
        overrides.apply_to_drop(&mut layout, &mut [])?;
        file.network = Network::new(layout)?;
        Ok(Some(file))
    }
}

fn is_json(path: &Path, text: &str) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"))
        || text.trim_start().starts_with('{')
}

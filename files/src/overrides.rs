//! Scenario keys that change a scenario or a drop.

use hcran_common::network::{Layout, Scenario, SiteKind};
use hcran_common::{Clusters, Invalid, Settings};

use crate::drop::SiteContent;
use crate::scenario;
use crate::text::excerpt;

/// Scenario keys with new values.
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    entries: Vec<(String, f64)>,
    pub(crate) words: Vec<String>,
}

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
        let entries = words.iter().map(entry).collect::<Result<_, _>>().map_err(|error| error.within("‹set›"))?;
        Ok(Self { entries, words: words.to_vec() })
    }

    /// Whether they change nothing.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether `key` is among them.
    pub fn has(&self, key: &str) -> bool {
        self.entries.iter().any(|(set, _)| set == key)
    }

    /// `scenario` with these keys changed.
    pub fn apply(&self, mut scenario: Scenario) -> Result<Scenario, Invalid> {
        self.entries.iter().try_for_each(|(key, value)| scenario.set(key, *value))?;
        Ok(scenario)
    }

    /// Refuses a key that a drop takes only for new clusters, where `settings` ask for none.
    #[doc(hidden)]
    pub fn check_used_on_drop(&self, settings: &Settings) -> Result<(), Invalid> {
        if self.has("users_per_rrh") && settings.clusters != Clusters::Strongest && settings.replan_every.is_none() {
            return Err(Invalid::new("‹set› users_per_rrh has no effect on a drop without ‹clusters› strongest"));
        }
        Ok(())
    }

    /// A drop has its sites and users already, so only the frame, the slots and the powers can change.
    pub(crate) fn apply_to_drop(&self, layout: &mut Layout, sites: &mut [SiteContent]) -> Result<(), Invalid> {
        for &(ref key, value) in &self.entries {
            match key.as_str() {
                _ if layout.neighbours.is_some() && (key.ends_with("_dbm") || key == "users_per_rrh") => {
                    return Err(Invalid::new(format_args!(
                        "‹set› {key} would change which links this network has; set it when the drop is split"
                    )));
                }
                "pilots" => layout.pilots = value as usize,
                "coherence" => layout.coherence = value as usize,
                "users_per_rrh" => layout.users_per_rrh = value as usize,
                "rue_pilot_dbm" => layout.rue_pilot_dbm = value,
                "bue_pilot_dbm" => layout.bue_pilot_dbm = value,
                "noise_dbm" => {
                    let scale = 10_f64.powf((value - std::mem::replace(&mut layout.noise_dbm, value)) / 20.0);
                    let noise = sites.iter_mut().flat_map(|site| site.first.pilot_noise.iter_mut().flatten());
                    noise.for_each(|noise| *noise *= scale);
                }
                "slots" => keep_first_slots(layout, sites, value as usize)?,
                "slot_ms" => layout.timeline.slot_ms = value,
                "sound_every" => layout.timeline.sound_every = value as usize,
                "csi_delay" => layout.timeline.csi_delay = value as usize,
                "speed_kmh" => layout.timeline.speed_kmh = value,
                "carrier_ghz" => layout.timeline.carrier_ghz = value,
                "rrh_power_dbm" | "mbs_power_dbm" => {
                    let kind = if key == "rrh_power_dbm" { SiteKind::Rrh } else { SiteKind::Mbs };
                    layout
                        .sites
                        .iter_mut()
                        .filter(|site| site.kind == kind)
                        .for_each(|site| site.max_power_dbm = value);
                }
                _ => {
                    let expected = "pilots, coherence, users_per_rrh, noise_dbm, a power or a key of the slots, since a drop fixes the rest";
                    return Err(Invalid::field("‹set›", format_args!("`{key}`"), expected));
                }
            }
        }
        Ok(())
    }
}

/// Drawn fading can go on for any number of `slots`, and a given series can only be cut short.
fn keep_first_slots(layout: &mut Layout, sites: &mut [SiteContent], slots: usize) -> Result<(), Invalid> {
    let before = std::mem::replace(&mut layout.timeline.slots, slots);
    for series in sites.iter_mut().filter_map(|site| site.series.as_mut()) {
        if slots > before {
            return Err(Invalid::field("‹set› slots", slots, format_args!("at most the {before} that this drop has")));
        }
        series.truncate(series.len() / before * slots);
    }
    Ok(())
}

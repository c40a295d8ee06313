//! The settings that a node needs.

use std::fmt::Display;
use std::str::FromStr;

use hcran_common::network::Network;
use hcran_common::{self as common, Invalid, Key};

use super::{BeamRule, Csi, Estimator, Model, Objective, Protocol, Settings};
use crate::convert::required;

/// The enum value whose name is `prefix` and then a command line's `word`.
fn value<T: Into<i32>>(of_name: fn(&str) -> Option<T>, prefix: &str, word: impl Display) -> i32 {
    of_name(&format!("{prefix}_{}", word.to_string().to_uppercase().replace('-', "_"))).map_or(0, Into::into)
}

/// The inverse of [`value`].
fn word<T: FromStr<Err = Invalid>>(name: &str, prefix: &str) -> Result<T, Invalid> {
    name[prefix.len() + 1..].replace('_', "-").parse()
}

impl Settings {
    /// `settings` must be in force.
    pub fn new(settings: &common::Settings, key: Key) -> Self {
        Self {
            protocol: value(Protocol::from_str_name, "PROTOCOL", settings.protocol),
            model: value(Model::from_str_name, "MODEL", settings.model),
            csi: value(Csi::from_str_name, "CSI", settings.csi),
            objective: value(Objective::from_str_name, "OBJECTIVE", settings.objective),
            beams: value(BeamRule::from_str_name, "BEAM_RULE", settings.beams),
            estimator: value(Estimator::from_str_name, "ESTIMATOR", settings.estimator_in_force()),
            first_equaliser_per_sqrt_w: settings.first_equaliser,
            bundle_subcarriers: settings.bundle,
            exchange_every_slots: (settings.protocol == common::Protocol::Tracking).then_some(settings.exchange_every),
            alpha: (settings.objective == common::Objective::AlphaFair).then_some(settings.alpha),
            gap: (settings.objective == common::Objective::MaxMin).then_some(settings.rho),
            most_streams: settings.streams,
            neighbour_db: settings.neighbour_db,
            key: key.0,
            replan_every_slots: settings.replan_every,
        }
    }

    /// Refuses what a node of `network` could not follow to the letter.
    pub fn read(&self, network: &Network) -> Result<(common::Settings, Key), Invalid> {
        let mut settings = common::Settings::default();
        settings.protocol = word(self.protocol().as_str_name(), "PROTOCOL")?;
        settings.model = word(self.model().as_str_name(), "MODEL")?;
        settings.csi = word(self.csi().as_str_name(), "CSI")?;
        settings.objective = word(self.objective().as_str_name(), "OBJECTIVE")?;
        settings.beams = word(self.beams().as_str_name(), "BEAM_RULE")?;
        settings.estimator = Some(word(self.estimator().as_str_name(), "ESTIMATOR")?);
        (settings.bundle, settings.streams) = (self.bundle_subcarriers, self.most_streams);
        (settings.first_equaliser, settings.neighbour_db) = (self.first_equaliser_per_sqrt_w, self.neighbour_db);
        if settings.protocol == common::Protocol::Tracking {
            settings.exchange_every = required("exchange_every_slots", self.exchange_every_slots)?;
            settings.replan_every = self.replan_every_slots;
        } else if self.replan_every_slots.is_some() {
            return Err(Invalid::field("protocol", settings.protocol, "tracking, since the run plans anew"));
        }
        match settings.objective {
            common::Objective::AlphaFair => settings.alpha = required("alpha", self.alpha)?,
            common::Objective::MaxMin => settings.rho = required("gap", self.gap)?,
            _ => {}
        }
        settings.check()?;
        let in_force = settings.in_units_of(network);
        if in_force.protocol != settings.protocol {
            return Err(Invalid::field("protocol", settings.protocol, "priced, which these settings need"));
        }
        // Among ourselves exactly 1 stands for a default that follows the noise.
        if in_force.first_equaliser != settings.first_equaliser {
            settings.first_equaliser = settings.first_equaliser.next_up();
        }
        Ok((settings, Key(self.key)))
    }
}

#[cfg(test)]
mod tests {
    use hcran_common::network::Scenario;

    use super::*;

    #[test]
    fn every_word_of_a_node_s_settings_has_an_enum_value() {
        let drop = Scenario::default().draw(0).unwrap();
        let keys = ["protocol", "model", "csi", "objective", "beams", "estimator"];
        for (key, words) in common::Settings::KEYS.iter().filter(|(key, _)| keys.contains(key)) {
            for word in *words {
                let mut settings = common::Settings::default();
                settings.estimator = Some(common::Estimator::Latest);
                settings.set(key, word).unwrap();
                let settings = settings.in_units_of(drop.network());
                assert_eq!(Settings::new(&settings, Key(3)).read(drop.network()), Ok((settings, Key(3))), "{word}");
            }
        }
    }

    #[test]
    fn nothing_has_a_default() {
        let drop = Scenario::default().draw(0).unwrap();
        let usual = Settings::new(&common::Settings::default(), Key(0));
        let changes: [fn(&mut Settings); 6] = [
            |settings| settings.model = 0,
            |settings| settings.csi = 77,
            |settings| settings.bundle_subcarriers = 0,
            |settings| settings.set_protocol(Protocol::Tracking),
            |settings| settings.set_objective(Objective::AlphaFair),
            |settings| settings.set_beams(BeamRule::Rzf),
        ];
        for change in changes {
            let mut settings = usual;
            change(&mut settings);
            assert!(settings.read(drop.network()).is_err(), "{settings:?}");
        }
    }
}

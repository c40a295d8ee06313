//! The figures that a result leads with, and what they assume. The summary and the report share these words.

use std::collections::BTreeSet;

use hcran_common::network::SiteKind;
use hcran_common::{Beams, Clusters, Csi, Estimator};
use hcran_files::{Outcome, STARVED_SE};

use crate::measure::PERCENTILE;

/// One figure of the result's beams, and the same of its baseline.
pub struct Figure {
    /// With its unit.
    pub name: &'static str,
    /// As text.
    pub value: String,
    /// Unless there is none.
    pub baseline: Option<String>,
    /// One line.
    pub meaning: &'static str,
}

/// Each user's SE, if all have one.
pub(super) fn user_se(outcome: &Outcome) -> Option<Vec<f64>> {
    let se: Option<Vec<f64>> = outcome.users.iter().map(super::se_of).collect();
    se.filter(|se| !se.is_empty())
}

/// The sum SE, the 5th percentile and the users with nothing. A result with no rates has none.
pub fn figures(outcome: &Outcome) -> Vec<Figure> {
    let Some(se) = user_se(outcome) else { return Vec::new() };
    let theirs = outcome.baseline.as_ref().map(|baseline| &baseline.se_realised).filter(|se| !se.is_empty());
    let figure = |name, of: fn(&[f64]) -> String, meaning| Figure {
        name,
        value: of(&se),
        baseline: theirs.map(|se| of(se)),
        meaning,
    };
    let sum = match outcome.sum_se_realised {
        Some(_) => "spectral efficiency (SE) of all users together, on the true channels",
        None => "a lower bound on the spectral efficiency (SE) of all users together",
    };
    let starved = |se: &[f64]| format!("{} of {}", se.iter().filter(|&&se| se < STARVED_SE).count(), se.len());
    vec![
        figure("Sum SE, bit/s/Hz", |se| format!("{:.2}", se.iter().sum::<f64>()), sum),
        figure(
            "5th percentile, bit/s/Hz",
            |se| format!("{:.2}", percentile(se)),
            "the SE of the weak users, interpolated between the nearest two",
        ),
        figure("Users with nothing", starved, "those below 0.05 bit/s/Hz"),
    ]
}

/// Interpolated between the two nearest users.
fn percentile(se: &[f64]) -> f64 {
    let mut se = se.to_vec();
    se.sort_by(f64::total_cmp);
    let place = PERCENTILE * (se.len() - 1) as f64;
    let [below, above] = [place.floor(), place.ceil()].map(|place| se[place as usize]);
    below + place.fract() * (above - below)
}

/// A sentence on how the result stands to its baseline.
pub fn verdict(outcome: &Outcome) -> Option<String> {
    let (baseline, sum_se) = outcome.baseline.as_ref().zip(outcome.sum_se_realised)?;
    let name = match baseline.beams {
        Beams::Mr => "maximum ratio (MR)",
        Beams::Rzf => "regularised zero forcing (RZF)",
        _ => "minimum mean square error (MMSE)",
    };
    let streams = baseline.streams.map(|streams| format!(", streams per user: {streams}")).unwrap_or_default();
    let percent = 100.0 * (sum_se / baseline.sum_se_realised - 1.0);
    let standing = match percent {
        ..-0.05 => format!("The sum SE is {:.1}% below", -percent),
        0.05..1e6 => format!("The sum SE is {percent:.1}% above"),
        1e6.. => "The sum SE is above".to_owned(),
        _ => "The sum SE is level with".to_owned(),
    };
    Some(format!(
        "{standing} the best linear baseline on these channels, with the same pilot scheduler: {name}{streams}."
    ))
}

/// The powers, the noise, the clusters and the sounding, each with its name. Those that a result lacks are left out.
pub fn assumptions(outcome: &Outcome) -> Vec<(&'static str, String)> {
    let noise = outcome.conditions.map(|conditions| format!("{} dBm at each antenna", conditions.noise_dbm));
    let lines = [
        ("Powers", powers(outcome)),
        ("Noise", noise),
        ("Clusters", clusters(outcome)),
        ("Sounding", sounding(outcome)),
    ];
    lines.into_iter().filter_map(|(name, line)| Some((name, line?))).collect()
}

fn powers(outcome: &Outcome) -> Option<String> {
    let of_kind = |(kind, name): (SiteKind, &str)| {
        let limits_w = outcome.sites.iter().filter(|site| site.kind == kind).map(|site| site.max_power_w);
        let tenths_dbm = BTreeSet::from_iter(limits_w.map(|limit_w| (100.0 * limit_w.log10() + 300.0).round() as i32));
        let [least, most] = [*tenths_dbm.first()?, *tenths_dbm.last()?].map(|tenths| f64::from(tenths) / 10.0);
        Some(if least == most { format!("{most} dBm per {name}") } else { format!("{least} to {most} dBm per {name}") })
    };
    let kinds = [(SiteKind::Rrh, "radio head (RRH)"), (SiteKind::Mbs, "macro base station (MBS)")];
    let limits = Vec::from_iter(kinds.into_iter().filter_map(of_kind));
    (!limits.is_empty()).then(|| format!("at most {}", limits.join(" and ")))
}

fn clusters(outcome: &Outcome) -> Option<String> {
    let (settings, links) =
        (outcome.settings.as_ref()?, outcome.users.iter().map(|user| user.serving.len()).sum::<usize>());
    let method = &settings.method;
    let rule = match method.clusters {
        Clusters::Strongest => format!("the strongest sites, within {} dB of a user's best", method.cluster_db),
        Clusters::All => "every radio head that reaches a user".to_owned(),
        _ if method.replan_every.is_some() => "the strongest sites".to_owned(),
        _ if settings.scenario.is_some() => "the nearest radio heads, or else the strongest MBS".to_owned(),
        _ => "as the drop has them".to_owned(),
    };
    let renewed = method.replan_every.map(|slots| format!(", chosen anew every {slots} slots")).unwrap_or_default();
    Some(format!(
        "{rule}{renewed}; {:.1} sites serve a user on average",
        links as f64 / outcome.users.len().max(1) as f64
    ))
}

fn sounding(outcome: &Outcome) -> Option<String> {
    let (method, conditions) = (outcome.settings.as_ref()?.method, outcome.conditions?);
    let pilots = format!("{} of {} symbols are pilots", outcome.pilots, conditions.coherence);
    let (rue_dbm, bue_dbm) = (conditions.rue_pilot_dbm, conditions.bue_pilot_dbm);
    let mut line = match method.csi {
        Csi::Known => "the channels are known, and no pilot is charged".to_owned(),
        Csi::Perfect => format!("the channels are known, and {pilots}"),
        _ if outcome.users.iter().any(|user| outcome.tier_name(user) == "BUE") => {
            format!("{pilots}, at {rue_dbm} dBm to RRHs and {bue_dbm} dBm to an MBS")
        }
        _ => format!("{pilots}, at {rue_dbm} dBm"),
    };
    if let Some(timeline) = outcome.timeline.filter(|timeline| timeline.slots > 1) {
        let [every_ms, delay_ms] = [timeline.sound_every.unwrap_or(1), timeline.csi_delay.unwrap_or(0)]
            .map(|slots| (slots as f64 * timeline.slot_ms * 1e6).round() / 1e6);
        let used = if delay_ms > 0.0 { format!("{delay_ms} ms later") } else { "at once".to_owned() };
        let predicted = if method.estimator == Some(Estimator::Predictive) { ", with prediction" } else { "" };
        line += &format!("; every {every_ms} ms, used {used}{predicted}; users at {} km/h", conditions.speed_kmh);
    }
    Some(line)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_percentile_lies_between_the_nearest_users() {
        assert_eq!(super::percentile(&[7.0]), 7.0);
        assert_eq!(super::percentile(&[20.0, 9.0, 4.0, 30.0, 40.0, 50.0, 60.0, 70.0, 80.0, 90.0, 99.0]), 6.5);
    }
}

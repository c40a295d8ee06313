//! One scheme on one drop, as numbers.

use hcran_common::network::{Network, NetworkDrop, NodeId, SiteKind};
use hcran_common::rounds::Status;
use hcran_common::{Invalid, Key, Protocol, Settings, pilots, rates, rounds};

use crate::Study;

/// Every metric, with the label of its axis.
pub const METRICS: &[(&str, &str)] = &[
    ("min_pilots", "Pilots that the RUEs need"),
    ("pilots", "Pilot length in force (symbols)"),
    ("sum_mse", "Sum MSE (power gain)"),
    ("sum_mse_db", "Sum MSE (dB)"),
    ("iterations", "Rounds of exchange"),
    ("converged", "Share of drops that converged"),
    ("backhaul_bytes", "Backhaul traffic (bytes)"),
    ("sum_se_bound", "Sum SE, bound (bit/s/Hz)"),
    ("sum_se_sampled", "Sum SE, sampled (bit/s/Hz)"),
    ("sum_se_realised", "Sum SE, realised (bit/s/Hz)"),
    ("rue_se_bound", "Sum SE of RUEs, bound (bit/s/Hz)"),
    ("rue_se_sampled", "Sum SE of RUEs, sampled (bit/s/Hz)"),
    ("bue_se_bound", "Sum SE of BUEs, bound (bit/s/Hz)"),
    ("bue_se_sampled", "Sum SE of BUEs, sampled (bit/s/Hz)"),
    ("starved_share", "Share of users below 0.05 bit/s/Hz"),
];

const STARVED_SE: f64 = 0.05;

#[derive(Default)]
pub(crate) struct Measurement {
    /// The metrics that apply, by name.
    pub metrics: Vec<(&'static str, f64)>,
    /// The sum of the bounds after each round.
    pub trace: Vec<f64>,
    /// Sampled if the study has draws, and the bound otherwise.
    pub user_se: Vec<f64>,
}

/// What `hcran solve --seed SEED` gives on this drop.
pub(crate) fn measure(
    study: &Study,
    drop: &NetworkDrop,
    settings: &Settings,
    seed: u64,
) -> Result<Measurement, Invalid> {
    let (network, key) = (drop.network(), Key::new(seed));
    let plan = pilots::schedule(network, settings, key)?;
    let sum_mse = plan.sum_mse(network, settings.csi);
    let mut metrics =
        vec![("min_pilots", plan.min_pilots() as f64), ("pilots", plan.pilots() as f64), ("sum_mse", sum_mse)];
    metrics.extend((sum_mse > 0.0).then(|| ("sum_mse_db", 10.0 * sum_mse.log10())));
    if study.stage1_only {
        return Ok(Measurement { metrics, ..Measurement::default() });
    }

    let design = rounds::solve(drop, &plan, settings, key, || false)?;
    let sum_of = |kind: SiteKind, se: &[f64]| {
        (0..se.len()).filter(|&m| network.tier(m) == Some(kind)).fold(0.0, |sum, m| sum + se[m])
    };
    metrics.extend([
        ("iterations", design.trace.len() as f64),
        ("converged", f64::from(design.status == Status::Converged)),
        ("backhaul_bytes", (design.trace.len() * backhaul_bytes_per_round(network, settings)) as f64),
        ("sum_se_bound", design.sum_se_bound()),
        ("sum_se_realised", rates::realised(drop, &plan, &design.beams)?.iter().sum()),
        ("rue_se_bound", sum_of(SiteKind::Rrh, &design.se_bound)),
        ("bue_se_bound", sum_of(SiteKind::Mbs, &design.se_bound)),
    ]);
    let mut user_se = design.se_bound;
    if study.draws > 0 {
        user_se = rates::sampled(drop, &plan, settings.csi, &design.beams, study.draws, seed)?;
        metrics.extend([
            ("sum_se_sampled", user_se.iter().sum()),
            ("rue_se_sampled", sum_of(SiteKind::Rrh, &user_se)),
            ("bue_se_sampled", sum_of(SiteKind::Mbs, &user_se)),
        ]);
    }
    metrics
        .push(("starved_share", user_se.iter().filter(|&&se| se < STARVED_SE).count() as f64 / user_se.len() as f64));
    Ok(Measurement { metrics, trace: design.trace.iter().map(|round| round.sum_se_bound).collect(), user_se })
}

/// The encoded bytes that one round puts on the backhaul. A test holds it equal to the ledger of a real run.
pub fn backhaul_bytes_per_round(network: &Network, settings: &Settings) -> usize {
    const HEADER: usize = 21;
    // A packed list of doubles: a tag, its length as a varint, and the numbers. An empty one is not sent.
    let list = |doubles: usize| (8 * doubles).checked_ilog(128).map_or(0, |digits| 2 + digits as usize + 8 * doubles);
    let (roster, peers) = (network.roster(), network.roster().nodes().len() - 1);
    let of_node = |node: NodeId| {
        let users = roster.users_of(node);
        let sent = match settings.protocol {
            Protocol::Paper => list(2 * users.len()) + list(users.len()) + list(2 * network.node_beam_length(node)),
            _ => list(users.len()),
        };
        let leaks_received = if settings.sends_leaks() { list(users.len()) } else { 0 };
        peers * (2 * HEADER + sent + leaks_received)
    };
    roster.nodes().map(of_node).sum()
}

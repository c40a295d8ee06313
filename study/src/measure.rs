//! One scheme on one drop, as numbers.

use hcran_common::network::{Contact, Network, NodeId, SiteKind};
use hcran_common::rounds::Status;
use hcran_common::{Objective, Protocol, Settings};
use hcran_files::{Input, STARVED_SE, UserOutcome};
use hcran_pipeline::{Error, Options, schedule, solve};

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
    ("settled_se_realised", "Sum SE, realised once settled (bit/s/Hz)"),
    ("backhaul_bytes_per_slot", "Backhaul traffic per slot (bytes)"),
    ("fronthaul_links", "Fronthaul links"),
    ("serving_links", "Serving links, with those of MBSs"),
    ("min_user_se", "SE of the weakest user (bit/s/Hz)"),
    ("p5_user_se", "5th percentile of the users' SE (bit/s/Hz)"),
];

/// The metrics that a drop has. The last of [`METRICS`] is this percentile, over the users of all drops.
pub(crate) const STORED: &[(&str, &str)] = METRICS.split_at(METRICS.len() - 1).0;
pub(crate) const PERCENTILE: f64 = 0.05;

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
pub(crate) fn measure(study: &Study, input: &Input, options: &Options) -> Result<Measurement, Error> {
    let input = &*input.clustered(&options.settings)?;
    let outcome = if study.stage1_only { schedule(input, options) } else { solve(input, options) }?;
    let network = input.drop.network();
    let per_user = |se: fn(&UserOutcome) -> Option<f64>| outcome.users.iter().map(se).collect::<Option<Vec<f64>>>();
    let (bound, sampled) = (per_user(|user| user.se_bound), per_user(|user| user.se_sampled));
    // With several plans, a user's kind and the length of a message change.
    let has_one_plan = outcome.handovers.is_none();
    let sum_of = |kind: SiteKind, se: &Option<Vec<f64>>| {
        let se = se.as_ref().filter(|_| has_one_plan)?;
        Some((0..se.len()).filter(|&m| network.by_user().tier(m) == Some(kind)).fold(0.0, |sum, m| sum + se[m]))
    };
    let user_se = sampled.as_ref().or(bound.as_ref());
    let starved_share = |se: &Vec<f64>| se.iter().filter(|&&se| se < STARVED_SE).count() as f64 / se.len() as f64;
    let bytes = |rounds: usize| (rounds * backhaul_bytes_per_round(network, &options.settings)) as f64;
    let exchanges = outcome.iterations.filter(|_| has_one_plan);
    let settled: Vec<f64> = match outcome.timeline {
        Some(_) => outcome.slots[outcome.slots.len() / 2..].iter().filter_map(|slot| slot.sum_se_realised).collect(),
        None => outcome.sum_se_realised.filter(|_| study.varies("slots")).into_iter().collect(),
    };
    let metrics = [
        ("min_pilots", Some(outcome.min_pilots as f64)),
        ("pilots", Some(outcome.pilots as f64)),
        ("sum_mse", Some(outcome.sum_mse)),
        ("sum_mse_db", (outcome.sum_mse > 0.0).then(|| 10.0 * outcome.sum_mse.log10())),
        ("iterations", outcome.iterations.map(|rounds| rounds as f64)),
        ("converged", outcome.status.map(|status| f64::from(status == Status::Converged))),
        ("backhaul_bytes", exchanges.map(bytes)),
        ("sum_se_bound", outcome.sum_se_bound),
        ("sum_se_sampled", outcome.sum_se_sampled),
        ("sum_se_realised", outcome.sum_se_realised),
        ("rue_se_bound", sum_of(SiteKind::Rrh, &bound)),
        ("rue_se_sampled", sum_of(SiteKind::Rrh, &sampled)),
        ("bue_se_bound", sum_of(SiteKind::Mbs, &bound)),
        ("bue_se_sampled", sum_of(SiteKind::Mbs, &sampled)),
        ("settled_se_realised", (!settled.is_empty()).then(|| settled.iter().sum::<f64>() / settled.len() as f64)),
        (
            "backhaul_bytes_per_slot",
            outcome.timeline.and(exchanges).map(|sent| bytes(sent) / outcome.slots.len() as f64),
        ),
        ("fronthaul_links", outcome.fronthaul_links.map(|links| links as f64)),
        ("serving_links", Some(outcome.users.iter().map(|user| user.serving.len()).sum::<usize>() as f64)),
        ("min_user_se", user_se.and_then(|se| se.iter().copied().reduce(f64::min))),
        ("starved_share", user_se.map(starved_share)),
    ];
    Ok(Measurement {
        metrics: metrics.into_iter().filter_map(|(name, value)| Some((name, value?))).collect(),
        trace: outcome.trace.iter().flatten().map(|round| round.sum_se_bound).collect(),
        user_se: user_se.cloned().unwrap_or_default(),
    })
}

/// The encoded bytes that one round, or one exchange of news, puts on the backhaul. A test holds it equal to the ledger of a real run.
pub fn backhaul_bytes_per_round(network: &Network, settings: &Settings) -> usize {
    const HEADER: usize = 21;
    // A packed list of doubles: a tag, its length as a varint, and the numbers. An empty one is not sent.
    let list = |doubles: usize| (8 * doubles).checked_ilog(128).map_or(0, |digits| 2 + digits as usize + 8 * doubles);
    // Max-min adds a message of 2 doubles to its prices, and one of 5 to its leaks.
    let sums = if settings.objective == Objective::MaxMin { [2, 5].map(|doubles| 2 + 9 * doubles) } else { [0, 0] };
    let sends_leaks = settings.sends_leaks_in(network);
    let of_contact = |node: NodeId, peer: &Contact| {
        let (reached, leaks) = (peer.reached.len(), if sends_leaks { list(peer.heard.len()) + sums[1] } else { 0 });
        let weights = if network.is_sparse() { 0 } else { network.node_beam_length(node) };
        let [first, second] = match settings.protocol_in_force() {
            Protocol::Tracking => return HEADER + list(reached) + leaks,
            Protocol::Paper => [HEADER + list(2 * reached) + list(reached), HEADER + list(2 * weights) + leaks],
            _ if settings.is_baseline() => [0, HEADER + leaks],
            _ => [HEADER + list(reached) + sums[0], HEADER + leaks],
        };
        usize::from(peer.is_reaching) * first + usize::from(peer.is_heard) * second
    };
    let of_node = |node: NodeId| {
        let contacts =
            if settings.protocol == Protocol::Tracking { Network::contacts } else { Network::contacts_in_rounds };
        let contacts = network.seen_by(node).map(|view| contacts(&view, node)).unwrap_or_default();
        contacts.iter().map(|peer| of_contact(node, peer)).sum::<usize>()
    };
    network.roster().nodes().map(of_node).sum()
}

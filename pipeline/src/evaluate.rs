//! Scores beams from elsewhere.

use std::borrow::Cow;
use std::ops::Range;

use hcran_common::network::{Network, NetworkDrop, SiteKind, limits};
use hcran_common::pilots::Plan;
use hcran_common::{C64, Invalid, Settings, Watcher, rates};
use hcran_files::{Input, Outcome, SlotOutcome, Violation, Weights};

use crate::slots::Scorer;
use crate::{Error, Options, prepare, record_input, stage1_of};

/// A site may pass its power limit by this share, which is what single precision leaves.
const ROUNDING: f64 = 1e-6;
/// Weights outside the clusters that reach no user above this SNR are what a solver left of 0, and count as that.
const RESIDUE_SNR: f64 = 1e-8;

/// Stage I, then the three rates of `weights` as they are, and the limits that they break.
///
/// Of the settings, only those of the clusters, the pilots, the CSI and the model matter. A site that sends to a user
/// outside the clusters is scored as serving it. Unless the weights say whose each column is, their number says how many
/// streams the users have.
pub fn evaluate(input: &Input, weights: &Weights, options: &Options) -> Result<Outcome, Error> {
    if options.settings.replan_every.is_some() {
        return Err(Invalid::new(
            "‹replan_every› makes no sense for weights that are only scored: they follow no plan of ours",
        )
        .into());
    }
    let input = &*prepare(input, options)?;
    if options.weight_bits.is_some() || options.deadline.is_some() || !options.backhaul_delay.is_zero() {
        let cause = "‹weight_bits›, ‹deadline› and ‹backhaul_delay› make no sense for weights that are only scored";
        return Err(Invalid::new(cause).into());
    }
    let network = input.drop.network();
    let matrices = Matrices::new(network, &options.settings, weights)?;
    let (mut plan, mut outcome) = stage1_of(input, options)?;
    let planned = || outcome.users.iter().map(|user| &user.pilot);
    if weights.pilots.as_ref().is_some_and(|pilots| plan.sent() > 0 && !planned().eq(pilots)) {
        outcome.warnings.push(
            "the weights were designed for other pilots than these, so the bound and the sampled SE are not theirs; give \
             the seed, the clusters and the scheduler that made them"
                .to_owned(),
        );
    }
    let (serving, violations) = matrices.inspect(network);
    outcome.warnings.extend(summarise(&violations));
    outcome.violations = Some(violations);
    let mut drop = Cow::Borrowed(&input.drop);
    if !network.layout().users.iter().map(|user| &user.serving).eq(&serving) {
        if network.is_sparse() {
            let cause = "the weights leave the clusters, which ‹neighbour_db› cannot score; evaluate them without it";
            return Err(Invalid::new(cause).into());
        }
        outcome.users.iter_mut().zip(&serving).for_each(|(user, serving)| user.serving.clone_from(serving));
        drop = Cow::Owned(input.drop.under(network.widened(serving)?));
        (plan, outcome.fronthaul_links) = (plan.widened(drop.network()), Some(drop.network().fronthaul_links()));
    }
    score(&drop, &plan, &matrices, options, &mut outcome).map_err(|error| error.within(input.name()))?;
    record_input(&mut outcome, input);
    Ok(crate::compare(outcome, input, options))
}

fn score(
    drop: &NetworkDrop,
    plan: &Plan,
    matrices: &Matrices<'_>,
    options: &Options,
    outcome: &mut Outcome,
) -> Result<(), Error> {
    let (network, timeline) = (drop.network(), drop.network().timeline());
    let beams_in = |slot: usize| {
        (slot * timeline.subcarriers..).take(timeline.subcarriers).map(|design| matrices.beams(network, design))
    };
    if timeline.is_single() {
        let beams = matrices.beams(network, 0);
        outcome.set_beams(network, &beams, &rates::bound(drop, plan, &options.settings, &beams)?)?;
        crate::score::conclude(outcome, drop, plan, options)?;
        return options.progress.check();
    }
    let mut scorer = Scorer::new(drop, plan, options)?;
    for slot in 0..timeline.slots {
        options.progress.advance("slots", slot as u64, timeline.slots as u64);
        scorer.add(SlotOutcome::default(), Box::new(|_| beams_in(slot).collect()))?;
    }
    scorer.write(outcome, false)?;
    (outcome.status, outcome.ending, outcome.trace) = (None, None, None);
    Ok(())
}

/// Checked weights: a matrix of `[site antenna, stream]` per slot and subcarrier.
struct Matrices<'a> {
    matrices: Vec<&'a [C64]>,
    /// Per site.
    rows: Vec<Range<usize>>,
    /// The column of each entry of the network, if it has one.
    columns: Vec<Option<usize>>,
    width: usize,
}

impl<'a> Matrices<'a> {
    fn new(network: &Network, settings: &Settings, weights: &'a Weights) -> Result<Self, Invalid> {
        let (timeline, mut end) = (network.timeline(), 0);
        let rows = network.sites().iter().map(|site| {
            end += site.antennas;
            end - site.antennas..end
        });
        let rows = rows.collect();
        Invalid::unless_within("antennas of all sites", end, 1..=usize::MAX)?;
        let columns =
            columns(network, settings, weights, weights.values.len() / (timeline.slots * timeline.subcarriers * end))?;
        let width = columns.iter().flatten().count();
        weights.check([timeline.slots, timeline.subcarriers, end, width])?;
        Ok(Self { matrices: weights.values.chunks_exact(end * width).collect(), rows, columns, width })
    }

    fn of_link(&self, design: usize, site: usize, entry: usize) -> impl Iterator<Item = C64> {
        let weight = move |row: usize, column: usize| self.matrices[design][row * self.width + column];
        self.rows[site].clone().map(move |row| self.columns[entry].map_or(C64::ZERO, |column| weight(row, column)))
    }

    fn beams(&self, network: &Network, design: usize) -> Vec<Vec<C64>> {
        let beam = |m: usize| network.users()[m].serving.iter().flat_map(|&k| self.of_link(design, k, m)).collect();
        (0..self.columns.len()).map(beam).collect()
    }

    /// The sites that serve each user or ever send to it, and the limits that are broken.
    fn inspect(&self, by_antenna: &Network) -> (Vec<Vec<usize>>, Vec<Violation>) {
        let (network, users) = (by_antenna.by_user(), by_antenna.layout().users.len());
        let (mut serving, mut violations) = (vec![Vec::new(); users], Vec::new());
        for (k, site) in network.sites().iter().enumerate() {
            let strongest_db = site.gain_db.iter().copied().fold(f64::NEG_INFINITY, f64::max);
            let residue_w = (RESIDUE_SNR * network.noise_w() / 10_f64.powf(strongest_db / 10.0))
                .min(ROUNDING * network.max_power_w(k));
            let mut is_reached = vec![false; users];
            let (mut most_power_w, mut most_users) = (0.0, 0);
            for design in 0..self.matrices.len() {
                let weights = |m: usize| by_antenna.antennas_of(m).flat_map(|entry| self.of_link(design, k, entry));
                let powers_w: Vec<f64> = (0..users).map(|m| weights(m).map(|w| w.norm_sqr()).sum()).collect();
                most_power_w = powers_w.iter().sum::<f64>().max(most_power_w);
                most_users = powers_w.iter().filter(|&&power_w| power_w > residue_w).count().max(most_users);
                is_reached
                    .iter_mut()
                    .zip(powers_w)
                    .for_each(|(is_reached, power_w)| *is_reached |= power_w > residue_w);
            }
            let served = network.served_by(k);
            served.iter().for_each(|&m| is_reached[m] = true);
            let reached = (0..users).filter(|&m| is_reached[m]).inspect(|&m| serving[m].push(k)).count();
            let has_cap = site.kind == SiteKind::Rrh && !network.layout().shared_pilots;
            let room = if has_cap { network.layout().users_per_rrh.max(served.len()) } else { usize::MAX };
            let found = [
                ("power", most_power_w, network.max_power_w(k)),
                ("cluster", (reached - served.len()) as f64, 0.0),
                ("users_per_rrh", most_users as f64, room as f64),
            ];
            for (limit, found, allowed) in
                found.into_iter().filter(|(_, found, allowed)| *found > allowed * (1.0 + ROUNDING))
            {
                let mut violation = Violation::default();
                (violation.limit, violation.site, violation.found, violation.allowed) =
                    (limit.to_owned(), k, found, allowed);
                violations.push(violation);
            }
        }
        (serving, violations)
    }
}

/// The column of each entry of `network`, in `weights` of this `width`.
fn columns(
    network: &Network,
    settings: &Settings,
    weights: &Weights,
    width: usize,
) -> Result<Vec<Option<usize>>, Invalid> {
    let (mut columns, users) = (vec![None; network.users().len()], network.layout().users.len());
    let Some(owners) = weights.user_of_stream.as_ref().filter(|owners| !owners.is_empty()) else {
        let limited = (1..=*limits::USER_ANTENNAS.end() as u32).map(|most| {
            let mut limited = *settings;
            limited.streams = Some(most);
            network.streams(&limited)
        });
        let fitting = limited.take_while(|_| settings.streams.is_none()).find(|streams| streams.len() == width);
        let streams = fitting.unwrap_or_else(|| network.streams(settings));
        streams.into_iter().enumerate().for_each(|(column, entry)| columns[entry] = Some(column));
        return Ok(columns);
    };
    for (column, &user) in owners.iter().enumerate() {
        Invalid::unless_within("user_of_stream", user, 0..=users - 1)?;
        let free =
            network.antennas_of(user).find(|&entry| columns[entry].is_none() && network.has_stream(entry, settings));
        let refusal = || {
            Invalid::field(
                "user_of_stream",
                format_args!("user {user} too often"),
                "at most as often as it has antennas, and as ‹streams› allows",
            )
        };
        columns[free.ok_or_else(refusal)?] = Some(column);
    }
    Ok(columns)
}

/// A warning for each kind of limit that is broken, with its worst site.
fn summarise(violations: &[Violation]) -> impl Iterator<Item = String> {
    ["power", "cluster", "users_per_rrh"].into_iter().filter_map(|limit| {
        let broken = || violations.iter().filter(|violation| violation.limit == limit);
        let excess =
            |violation: &Violation| violation.found / if violation.allowed > 0.0 { violation.allowed } else { 1.0 };
        let Violation { site, found, allowed, .. } = broken().max_by(|a, b| excess(a).total_cmp(&excess(b)))?;
        let (what, worst) = match limit {
            "power" => ("the power limit", format!("sends {found:.4e} W of {allowed:.4e} W")),
            "cluster" => ("the clusters", format!("sends to users that it does not serve ({found})")),
            _ => ("users_per_rrh", format!("sends to {found} users, not {allowed}")),
        };
        Some(format!("the weights break {what} at {} of the sites; site {site} {worst}", broken().count()))
    })
}

//! A result in a few lines of text.

use std::fmt::{self, Display, Formatter};

use hcran_common::network::SiteKind;
use hcran_files::{NodeOutcome, Outcome, Violation};
use hcran_study::report::overview::{self, Figure};

use crate::{Objective, Settings};

/// Longer tables are cut; the JSON result has everything.
const MOST_USERS: usize = 40;
const MOST_ROUNDS: usize = 24;
const MOST_NODES: usize = 8;
/// The parts into which the slots are cut.
const SPANS: usize = 10;

pub struct Summary<'a>(pub &'a Outcome);

impl Display for Summary<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.lead(f)?;
        self.stage1(f)?;
        self.rounds(f)?;
        self.limits(f)?;
        self.slots(f)?;
        self.users(f)?;
        self.messages(f)
    }
}

impl Summary<'_> {
    fn lead(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let figures = overview::figures(self.0);
        if self.0.baseline.is_some() {
            writeln!(f, "{:24}{:>14}{:>14}", "", "these beams", "baseline")?;
        }
        for Figure { name, value, baseline, meaning } in &figures {
            let baseline = baseline.as_ref().map(|value| format!("{value:>14}")).unwrap_or_default();
            writeln!(f, "{name:<24}{value:>14}{baseline}   {meaning}")?;
        }
        overview::verdict(self.0).map_or(Ok(()), |verdict| writeln!(f, "{verdict}"))?;
        if !figures.is_empty() {
            writeln!(f)?;
        }
        overview::assumptions(self.0).iter().try_for_each(|(name, line)| writeln!(f, "{name:<9} {line}"))?;
        writeln!(f)
    }

    fn stage1(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let outcome = self.0;
        let sites = |kind| outcome.sites.iter().filter(|site| site.kind == kind).count();
        let users = |name| outcome.users.iter().filter(|user| outcome.tier_name(user) == name).count();
        let (rrhs, mbss, rues, bues) = (sites(SiteKind::Rrh), sites(SiteKind::Mbs), users("RUE"), users("BUE"));
        let links = outcome.fronthaul_links.map(|links| format!(", {links} fronthaul links")).unwrap_or_default();
        let pools = std::collections::BTreeSet::from_iter(outcome.sites.iter().filter_map(|site| site.pool)).len();
        let antennas: usize = outcome.users.iter().map(|user| user.antennas.unwrap_or(1)).sum();
        let with = if antennas > outcome.users.len() { format!(" with {antennas} antennas") } else { String::new() };
        let pools = if pools > 1 { format!(" in {pools} pools") } else { String::new() };
        writeln!(
            f,
            "Network   {} users{with} ({rues} RUE at RRHs, {bues} BUE at an MBS), {rrhs} RRH{pools}, {mbss} MBS{links}",
            outcome.users.len()
        )?;
        let threshold_db = outcome.settings.as_ref().and_then(|settings| settings.method.neighbour_db);
        if let Some((links, db)) = outcome.links.zip(threshold_db) {
            let each = links as f64 / outcome.users.len() as f64;
            writeln!(f, "Links     {each:.1} a user, from {db} dB above the noise; the rest counts as noise")?;
        }
        if outcome.pilots == 0 {
            return write!(f, "Pilots    none: the channels are known");
        }
        let scheduler = outcome.settings.as_ref().and_then(|settings| settings.method.scheduler);
        let origin = scheduler.map(|scheduler| format!(" by {scheduler}")).unwrap_or_default();
        let error = if outcome.sum_mse > 0.0 {
            format!("estimation error (sum MSE) {:.1} dB", 10.0 * outcome.sum_mse.log10())
        } else {
            "no estimation error".to_owned()
        };
        write!(f, "Pilots    {}{origin} (the clusters need {}), {error}", outcome.pilots, outcome.min_pilots)
    }

    fn rounds(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let outcome = self.0;
        let (Some(trace), Some(status), Some(settings)) = (&outcome.trace, outcome.ending_name(), &outcome.settings)
        else {
            return Ok(());
        };
        let (method, milliseconds) = (&settings.method, 1e3 * outcome.seconds.stage2.unwrap_or(0.0));
        let (count, unit) =
            if outcome.timeline.is_some() { (outcome.slots.len(), "slots") } else { (trace.len(), "iterations") };
        let time = outcome.seconds.stage2.map(|_| format!(" in {milliseconds:.1} ms")).unwrap_or_default();
        write!(f, "\nBeams     {status} after {count} {unit}{time} ")?;
        if method.is_baseline() {
            write!(f, "({} model, {} beams)", method.model, method.beams)?;
        } else {
            write!(f, "({} model, {} protocol)", method.model, method.protocol)?;
            self.objective(f, method)?;
        }
        if let Some(before) = outcome.quantisation {
            let (bound, realised) = (before.unquantised_sum_se_bound, before.unquantised_sum_se_realised);
            write!(
                f,
                "\nWeights   {} bits; unquantised, the sum SE was {bound:.2} bound and {realised:.2} realised",
                before.bits
            )?;
        }
        if outcome.timeline.is_some() {
            return Ok(());
        }
        write!(f, "\n\nSum SE bound by iteration, bit/s/Hz")?;
        let stride = trace.len().div_ceil(MOST_ROUNDS).max(1);
        let shown = (1..).zip(trace).filter(|(round, _)| round % stride == 0 || *round == trace.len());
        for (place, (round, iteration)) in shown.enumerate() {
            write!(f, "{}{round:>4}: {:<8.2}", if place % 6 == 0 { "\n" } else { "" }, iteration.sum_se_bound)?;
        }
        Ok(())
    }

    fn objective(&self, f: &mut Formatter<'_>, method: &Settings) -> fmt::Result {
        write!(f, "\nObjective {}", method.objective)?;
        if method.objective == Objective::AlphaFair {
            write!(f, " with α = {}", method.alpha)?;
        }
        if let Some((ceiling, gap)) = self.0.ceiling.zip(self.0.gap) {
            let (least, percent) = (ceiling * (1.0 - gap), 100.0 * gap);
            return write!(
                f,
                ": the least bound per weight is {least:.3} bit/s/Hz; no beams pass {ceiling:.3}, a gap of {percent:.2}%"
            );
        }
        let meaning = match method.objective {
            Objective::AlphaFair if method.alpha > 0.0 => "power mean",
            Objective::ProportionalFair => "geometric mean",
            Objective::MaxMin => "minimum",
            _ => "sum",
        };
        let when = if self.0.quantisation.is_some() { ", unquantised" } else { "" };
        let links = if method.neighbour_db.is_some() { ", with the links left out at their usual power" } else { "" };
        let last = self.0.trace.iter().flatten().last();
        last.map_or(Ok(()), |last| {
            write!(f, ": the weighted {meaning} of the bounds is {:.3} bit/s/Hz{when}{links}", last.objective)
        })
    }

    fn limits(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Some(violations) = &self.0.violations else { return Ok(()) };
        write!(f, "\nLimits    {}", if violations.is_empty() { "all kept" } else { "broken" })?;
        for Violation { limit, site, found, allowed, .. } in violations.iter().take(MOST_NODES) {
            match limit.as_str() {
                "power" => write!(f, "\n          site {site} sends {found:.4e} W of {allowed:.4e} W"),
                "cluster" => write!(f, "\n          site {site} sends to users outside its clusters: {found}"),
                _ => write!(f, "\n          site {site} sends to {found} users, and {limit} is {allowed}"),
            }?;
        }
        let more = violations.len().saturating_sub(MOST_NODES);
        if more > 0 { write!(f, "\n          … {more} more; --json has them all") } else { Ok(()) }
    }

    fn slots(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (outcome, Some(timeline)) = (self.0, self.0.timeline) else { return Ok(()) };
        let time = if timeline.realtime { "real" } else { "simulated" };
        write!(f, "\nSlots     {} ms each, in {time} time; subcarriers: {}; ", timeline.slot_ms, timeline.subcarriers)?;
        write!(f, "backhaul delay in slots: {}", timeline.delay_slots)?;
        outcome.late_slots.map_or(Ok(()), |late| write!(f, "; late or missed slots: {late}"))?;
        let bundle = outcome.method().bundle;
        if bundle > 1 {
            write!(f, "; subcarriers to a bundle: {bundle}")?;
        }
        if let Some((handovers, pilot_changes)) = outcome.handovers.zip(outcome.pilot_changes) {
            let user_seconds = (outcome.users.len() * outcome.slots.len()) as f64 * timeline.slot_ms / 1e3;
            let rate = handovers as f64 / user_seconds;
            write!(
                f,
                "\nPlans     {handovers} handovers ({rate:.2} per user and second) and {pilot_changes} changes of pilot"
            )?;
        }
        for node in outcome.nodes.iter().take(MOST_NODES) {
            let (name, NodeOutcome { slots, late_slots, missed_slots, slot_us, .. }) = (&node.node, node);
            write!(f, "\n{name:<9} {slots} slots at {:.0} µs each (at most {:.0})", slot_us.mean, slot_us.max)?;
            if timeline.realtime {
                write!(f, ", {late_slots} late, {missed_slots} missed")?;
            }
            let oldest = node.news.iter().map(|news| news.age_slots.max).reduce(f64::max);
            oldest.map_or(Ok(()), |oldest| write!(f, "; news at most {oldest} slots old"))?;
            for (loss, by_site) in
                [("no pilots from", &node.missed_pilots), ("no weights to", &node.undelivered_weights)]
            {
                if let Some(most) = by_site.values().max() {
                    write!(f, "\n          {loss} {} RRHs, each in up to {most} slots", by_site.len())?;
                }
            }
        }

        if outcome.sum_se_bound.is_none() {
            return Ok(());
        }
        let name = if outcome.sum_se_realised.is_some() { "realised" } else { "bound" };
        let stride = outcome.slots.len().div_ceil(SPANS).max(1);
        write!(f, "\n\nSum SE {name}, as means from each of these slots on, bit/s/Hz")?;
        for (place, span) in outcome.slots.chunks(stride).enumerate() {
            let se: Vec<f64> = span.iter().filter_map(|slot| slot.sum_se_realised.or(slot.sum_se_bound)).collect();
            let mean =
                if se.is_empty() { "-".to_owned() } else { format!("{:.2}", se.iter().sum::<f64>() / se.len() as f64) };
            write!(f, "{}{:>7}: {mean:<7}", if place % 5 == 0 { "\n" } else { "" }, place * stride)?;
        }
        Ok(())
    }

    fn users(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let outcome = self.0;
        let sums = [outcome.sum_se_bound, outcome.sum_se_sampled, outcome.sum_se_realised];
        let names = ["SE bound", "sampled", "realised"].iter().zip(sums).filter(|(_, sum)| sum.is_some());
        let figures = |se: [Option<f64>; 3]| se.iter().flatten().map(|se| format!("{se:>10.2}")).collect::<String>();
        let sinr_head = if outcome.sum_se_bound.is_some() { "  SINR, dB" } else { "" };
        let width = outcome.users.iter().take(MOST_USERS).map(|user| user.pilot_names().len()).fold(6, usize::max);
        let streams_head = if outcome.users.iter().any(|user| user.streams.is_some()) { "  streams" } else { "" };
        write!(
            f,
            "\n\n user  kind     {:>width$}{}{sinr_head}{streams_head}  serving sites",
            "pilot",
            names.map(|(name, _)| format!("{name:>10}")).collect::<String>()
        )?;
        for (m, user) in outcome.users.iter().enumerate().take(MOST_USERS) {
            let pilot = user.pilot.map_or_else(|| "-".to_owned(), |_| user.pilot_names());
            let (se, sites) = (
                figures([user.se_bound, user.se_sampled, user.se_realised]),
                user.serving.iter().map(|k| format!(" {k}")),
            );
            let sinr =
                user.se_bound.map(|_| user.sinr_db.map_or_else(|| format!("{:>10}", "-"), |db| format!("{db:>10.1}")));
            let se =
                se + &sinr.unwrap_or_default() + &user.streams.map(|used| format!("{used:>9}")).unwrap_or_default();
            write!(f, "\n{m:>5}  {:<9}{pilot:>width$}{se} {}", outcome.tier_name(user), sites.collect::<String>())?;
        }
        if outcome.users.len() > MOST_USERS {
            write!(f, "\n    …  {} more; --json has them all", outcome.users.len() - MOST_USERS)?;
        }
        if outcome.sum_se_bound.is_some() {
            write!(f, "\n  sum{:11}{:width$}{}  bit/s/Hz", "", "", figures(sums))?;
            write!(f, "\nThe bound counts all that the sites do not know as noise.")?;
            let sampled = outcome.sum_se_sampled.map(|_| " Sampled is a mean over the channels that fit the pilots.");
            write!(f, "{}", sampled.unwrap_or_default())?;
        }
        Ok(())
    }

    /// A line per kind on the backhaul and the fronthaul, and one for all control messages.
    fn messages(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut lines: Vec<([&str; 2], [u64; 3])> = Vec::new();
        for row in self.0.messages.iter().flatten() {
            let name = [row.link.as_str(), if row.link == "control" { "all" } else { &row.kind }];
            match lines.iter_mut().find(|line| line.0 == name) {
                Some((_, sums)) => *sums = [sums[0] + row.count, sums[1] + row.bytes, sums[2] + row.retries],
                None => lines.push((name, [row.count, row.bytes, row.retries])),
            }
        }
        lines.sort_by_key(|([link, _], _)| *link);
        // The time that the slots stand for, whatever the run took. A run cut short has sent messages of later slots.
        let timeline = self.0.timeline.filter(|timeline| timeline.slots == self.0.slots.len());
        let seconds = timeline.map(|timeline| timeline.slot_ms / 1e3 * timeline.slots as f64);
        if !lines.is_empty() {
            let rate = if seconds.is_some() { "        bit/s" } else { "" };
            write!(f, "\n\n link       kind             messages       bytes  retries{rate}")?;
        }
        lines.iter().try_for_each(|([link, kind], [count, bytes, retries])| {
            write!(f, "\n {link:<10} {kind:<15} {count:>9} {bytes:>11} {retries:>8}")?;
            seconds.map_or(Ok(()), |seconds| write!(f, " {:>12.0}", 8.0 * *bytes as f64 / seconds))
        })
    }
}

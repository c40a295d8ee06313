//! The descent of `refined` in a large sparse network, where a move touches only a user's own links.

use std::ops::Range;

use rayon::prelude::*;

use super::Task;
use super::contamination::{LEAST_GAIN, ceilings};
use crate::spans::consecutive;

/// Passes over the users whose neighbourhood has changed. A fixed number keeps the work in proportion to the city.
const PASSES: usize = 6;

/// A link that serves. With x = 1 + the load of the others on its pilot, it costs ceiling·x / (x + own), as in
/// [`Contamination`](super::contamination::Contamination).
struct Link {
    site: usize,
    ceiling: f64,
    own: f64,
}

impl Link {
    fn cost(&self, load: f64) -> f64 {
        self.ceiling * (1.0 + load) / (1.0 + load + self.own)
    }
}

struct Descent<'a> {
    task: &'a Task<'a>,
    links: Vec<Link>,
    owners: Vec<usize>,
    /// Per user: its own links, and the links that it loads.
    own: Vec<Range<usize>>,
    victims: Vec<Vec<(usize, f64)>>,
    pilot_of: Vec<usize>,
    /// `[link][pilot]`.
    loads: Vec<f64>,
}

/// Makes each user's best move or swap, pass after pass. With `is_relative`, a user's error counts as a share of its
/// channel.
pub(super) fn descend(task: &Task<'_>, is_relative: bool, start: Vec<usize>) -> Vec<usize> {
    let (mut descent, users) = (Descent::new(task, is_relative, start), task.conflicts.users());
    let mut is_stale = vec![true; users];
    for step in (0..PASSES * users).take_while(|_| !task.watcher.is_stopped()) {
        if step % users == 0 {
            descent.refresh();
        }
        if std::mem::take(&mut is_stale[step % users]) {
            task.watcher.advance("steps of the pilot search", step as u64, (PASSES * users) as u64);
            descent.improve(step % users, &mut is_stale);
        }
    }
    descent.pilot_of
}

impl<'a> Descent<'a> {
    fn new(task: &'a Task<'a>, is_relative: bool, pilot_of: Vec<usize>) -> Self {
        let (network, roster) = (task.network, task.network.roster());
        let load =
            |k: usize, m: usize, gain: f64| network.pilot_power_w()[m] * gain / network.pilot_noise_w(k, task.pilots);
        let (mut links, mut owners, mut of_site) = (Vec::new(), Vec::new(), vec![Vec::new(); network.sites().len()]);
        for (user, &m) in roster.users().iter().enumerate() {
            for (&site, ceiling) in network.users()[m].serving.iter().zip(ceilings(network, m, is_relative)) {
                of_site[site].push(links.len());
                links.push(Link { site, ceiling, own: load(site, m, network.gain(site, m)) });
                owners.push(user);
            }
        }
        let victims_of = |(user, &m): (usize, &usize)| {
            let can_share = |link: &&usize| owners[**link] != user && !task.conflicts.between(user, owners[**link]);
            let mut victims = Vec::with_capacity(network.reaching(m).iter().map(|&(k, _)| of_site[k].len()).sum());
            for &(k, gain) in network.reaching(m) {
                let is_own = network.users()[m].serving.binary_search(&k).is_ok();
                let links = of_site[k].iter().filter(|link| !is_own || can_share(link));
                victims.extend(links.map(|&link| (link, load(k, m, gain))));
            }
            victims.sort_unstable_by_key(|victim| victim.0);
            victims
        };
        let own = consecutive(roster.users().iter().map(|&m| network.users()[m].serving.len())).collect();
        let (victims, loads) =
            (roster.users().par_iter().enumerate().map(victims_of).collect(), vec![0.0; links.len() * task.pilots]);
        Self { task, links, owners, own, victims, pilot_of, loads }
    }

    /// Sums the loads afresh. Gains span too many orders of magnitude for running totals to last beyond a pass.
    fn refresh(&mut self) {
        self.loads.fill(0.0);
        for (victims, pilot) in self.victims.iter().zip(&self.pilot_of) {
            victims.iter().for_each(|&(link, load)| self.loads[link * self.task.pilots + pilot] += load);
        }
    }

    /// What the plan costs more with `user` on `pilot` than with it on none, if another user is `absent` too.
    fn cost(&self, user: usize, pilot: usize, absent: Option<usize>) -> f64 {
        let is_hit = |link: usize| self.pilot_of[self.owners[link]] == pilot && Some(self.owners[link]) != absent;
        let victims = self.victims[user].iter().filter(|victim| is_hit(victim.0));
        self.own_cost(user, pilot, absent) + victims.map(|&victim| self.harm(user, victim, absent)).sum::<f64>()
    }

    fn own_cost(&self, user: usize, pilot: usize, absent: Option<usize>) -> f64 {
        self.own[user].clone().map(|link| self.links[link].cost(self.load(link, pilot, absent))).sum()
    }

    /// What `more` load from `user` costs a `link`, on its owner's pilot.
    fn harm(&self, user: usize, (link, more): (usize, f64), absent: Option<usize>) -> f64 {
        let pilot = self.pilot_of[self.owners[link]];
        let present = if self.pilot_of[user] == pilot { more } else { 0.0 };
        let without = (self.load(link, pilot, absent) - present).max(0.0);
        self.links[link].cost(without + more) - self.links[link].cost(without)
    }

    fn load(&self, link: usize, pilot: usize, absent: Option<usize>) -> f64 {
        let victims =
            absent.filter(|&other| self.pilot_of[other] == pilot).map_or(&[][..], |other| &self.victims[other]);
        let less = victims.binary_search_by_key(&link, |victim| victim.0).map_or(0.0, |place| victims[place].1);
        (self.loads[link * self.task.pilots + pilot] - less).max(0.0)
    }

    /// Makes the best move of `user`, or swap with the one neighbour in the way, and marks who should look again.
    fn improve(&mut self, user: usize, is_stale: &mut [bool]) {
        let (conflicts, home) = (self.task.conflicts, self.pilot_of[user]);
        let on = |user: usize, pilot: usize| {
            let pilot_of = &self.pilot_of;
            conflicts.of(user).iter().copied().filter(move |&other| pilot_of[other] == pilot)
        };
        let mut costs: Vec<f64> = (0..self.task.pilots).map(|pilot| self.own_cost(user, pilot, None)).collect();
        for &victim in &self.victims[user] {
            costs[self.pilot_of[self.owners[victim.0]]] += self.harm(user, victim, None);
        }
        let now = costs[home];
        let mut best = (0.0, None);
        for pilot in (0..self.task.pilots).filter(|&pilot| pilot != home) {
            let mut blockers = on(user, pilot);
            let (partner, before, after) = match (blockers.next(), blockers.next()) {
                (None, _) => (None, now, costs[pilot]),
                (Some(other), None) if on(other, home).count() == 1 => {
                    let after = self.cost(user, pilot, Some(other)) + self.cost(other, home, Some(user));
                    (Some(other), now + self.cost(other, pilot, None), after)
                }
                _ => continue,
            };
            if after - before < best.0 && after < before * (1.0 - LEAST_GAIN) {
                best = (after - before, Some((pilot, partner)));
            }
        }
        let Some((pilot, partner)) = best.1 else { return };
        for (mover, to) in [(user, pilot)].into_iter().chain(partner.map(|other| (other, home))) {
            let (network, from) = (self.task.network, std::mem::replace(&mut self.pilot_of[mover], to));
            for &(link, load) in &self.victims[mover] {
                self.loads[link * self.task.pilots + from] -= load;
                self.loads[link * self.task.pilots + to] += load;
                is_stale[self.owners[link]] = true;
            }
            let linked = self.links[self.own[mover].clone()].iter().flat_map(|link| network.linked(link.site));
            linked.for_each(|m| is_stale[network.roster().place_of(m)] = true);
        }
    }
}

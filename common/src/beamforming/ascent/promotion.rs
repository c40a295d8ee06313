//! The choice of whom to spare, under a fair objective.
//!
//! With more users than antennas, nobody is silent: some are spared all interference, and the others jam each other at
//! an SINR near 1. Steps take a user from the second kind to the first only very slowly, so the node tries that at once.

use super::Ascent;
use crate::Watcher;
use crate::beamforming::{Point, Problem, Reception};

/// A user is jammed if its disturbance is this many times what no beam of the node can avoid.
const JAMMING: f64 = 10.0;
/// The share of its amplitude that a user is taken to keep, and the users that are tried. More gain nothing.
const KEPT_SIGNAL: f64 = 0.5;
const TRIES: usize = 2;

impl Ascent {
    /// Tries the jammed users with the highest SINR, each priced as if only the unavoidable disturbance were left.
    pub(super) fn spare_users(
        &mut self,
        problem: &mut Problem,
        least_gain: f64,
        watcher: &dyn Watcher,
        point: &mut Point,
    ) {
        let (own, mut jammed) = (problem.moments.own.clone(), Vec::new());
        if !problem.users().any(|user| problem.slope_at(user, 0.0) > problem.slope_at(user, 1.0)) {
            return;
        }
        problem.moments.apply_errors(&point.beams, own.clone(), &mut self.trial.effects);
        for user in problem.users().filter(|&user| problem.weights[user] > 0.0) {
            let at = problem.reception(point, user);
            let unavoidable_w = point.outside_w[user] + self.trial.effects.leaks_w[own.start + user];
            if at.disturbance_w > JAMMING * unavoidable_w {
                let spared = Reception { signal: at.signal * KEPT_SIGNAL, disturbance_w: unavoidable_w };
                jammed.push((at.sinr(), (user, spared)));
            }
        }
        jammed.sort_by(|a, b| b.0.total_cmp(&a.0));
        for &(_, joining) in jammed.iter().take(TRIES) {
            self.try_move(problem, (None, Some(joining)), least_gain, watcher, point);
        }
    }
}

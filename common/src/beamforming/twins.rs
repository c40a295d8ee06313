//! Users whom a node cannot tell apart.
//!
//! Users with one channel get equal beams from any symmetric start, and every step keeps them equal. Each then has
//! an SINR below 1, where one alone could have the whole SNR: a saddle, or with nearly one channel a long plateau.

use std::ops::Range;

use super::{Point, Problem};

/// Twins jam each other to an SINR of at most 1. Far below that, nothing is to be won.
const JAMMED_SINR: Range<f64> = 1e-3..1.1;
/// Twins agree to within this share. Users who differ more drift apart by themselves.
const LIKENESS: f64 = 0.9;

/// Lists the own users after `user` who get as much from its beam as it does, and give as much back.
pub(super) fn later_twins(problem: &Problem, point: &Point, user: usize, twins: &mut Vec<usize>) {
    twins.clear();
    let own = problem.reception(point, user);
    if !JAMMED_SINR.contains(&own.sinr()) {
        return;
    }
    let alike = |a: f64, b: f64| a.min(b) >= LIKENESS * a.max(b);
    let arrives = |from: usize, at: usize| problem.moments.amplitude(&point.beams, from, at).norm_sqr();
    twins.extend(problem.moments.later_neighbours(user).filter(|&other| {
        let theirs = problem.reception(point, other);
        alike(own.sinr(), theirs.sinr())
            && alike(arrives(other, user) / own.disturbance_w, theirs.sinr())
            && alike(arrives(user, other) / theirs.disturbance_w, own.sinr())
    }));
}

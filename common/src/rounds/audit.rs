//! The rounds that make sure that the priced protocol ends on no less than a baseline.
//!
//! A baseline's objective depends on the peers' leaks, so no node knows it. But if each sends the least that any
//! baseline leaks, one round gives a bound on all of them. Only if the best beams are below that bound is each baseline
//! rated in a round of its own.

use super::Action;
use crate::beamforming::{BASELINES, Point};

/// A round after the last start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Audit {
    /// The reports bound every baseline's objective, and belong to no beams.
    Bound,
    /// The beams are those of this entry of [`BASELINES`].
    Baseline(usize),
}

impl Audit {
    /// It is ordered as one of the highest starts, which no restart reaches.
    pub fn action(self) -> Action {
        Action::Start(if let Self::Baseline(index) = self { u32::MAX - 1 - index as u32 } else { u32::MAX })
    }

    pub fn of(action: Action) -> Option<Self> {
        std::iter::successors(Some(Self::Bound), |audit| audit.next()).find(|audit| audit.action() == action)
    }

    /// Moves a node's `point` to where this round wants it, given its `baselines`. Of leaks that `are_matrices` none is
    /// the least, so the bound takes them to be 0.
    pub fn move_to(self, baselines: &[Point], are_matrices: bool, point: &mut Point) {
        if let Self::Baseline(index) = self {
            return point.copy_from(&baselines[index]);
        }
        if are_matrices {
            return point.effects.leaks_w.fill(0.0);
        }
        for (place, least_w) in point.effects.leaks_w.iter_mut().enumerate() {
            *least_w = baselines.iter().map(|baseline| baseline.effects.leaks_w[place]).fold(f64::INFINITY, f64::min);
        }
    }

    pub fn next(self) -> Option<Self> {
        let index = if let Self::Baseline(index) = self { index + 1 } else { 0 };
        (index < BASELINES.len()).then_some(Self::Baseline(index))
    }
}

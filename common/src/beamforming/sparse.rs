//! The moments of a node in a sparse network, where each site has numbers only for its links.

use std::ops::Range;

use rayon::prelude::*;

use super::simd::vectorised;
use super::{Effects, Moments, inner};
use crate::C64;

/// The own users whose beams one task follows. Fewer are done before another thread wakes.
const TASK_USERS: usize = 1_024;

/// One task's scratch space, per served user: a beam's amplitudes, and the sum of their squares.
#[derive(Clone)]
pub(super) struct Arrivals {
    amplitudes: Vec<C64>,
    squares: Vec<f64>,
}

/// A served user as one site knows it.
#[derive(Clone, Copy)]
pub(super) struct Hearer {
    pub place: u32,
    /// Its pilot, and that pilot's lane among those in use.
    pub pilot: u16,
    pub lane: u16,
    /// sₖₘ and vₖₘ.
    pub scale: f64,
    pub variance: f64,
}

/// s and v of every link of a node.
#[derive(Clone, Default)]
pub(crate) struct Sparse {
    /// Site after site, and within a site by place.
    hearers: Vec<Hearer>,
    rows: Vec<Range<usize>>,
}

impl Sparse {
    pub(super) fn push_site(&mut self, hearers: impl Iterator<Item = Hearer>) {
        let first = self.hearers.len();
        self.hearers.extend(hearers);
        self.hearers[first..].sort_unstable_by_key(|hearer| hearer.place);
        self.rows.push(first..self.hearers.len());
    }

    #[inline(always)]
    pub(super) fn row(&self, site: usize) -> &[Hearer] {
        &self.hearers[self.rows[site].clone()]
    }

    pub(super) fn find(&self, site: usize, place: usize) -> Option<&Hearer> {
        let row = self.row(site);
        row.binary_search_by_key(&place, |hearer| hearer.place as usize).ok().map(|link| &row[link])
    }

    /// Σₘ cₘvₖₘ per site.
    pub(super) fn weigh(&self, prices: &[f64], sums: &mut [f64]) {
        for (site, sum) in sums.iter_mut().enumerate() {
            *sum = self.row(site).iter().fold(0.0, |sum, hearer| sum + prices[hearer.place as usize] * hearer.variance);
        }
    }

    /// Σₖ vₖₘ·powerₖ per served user.
    pub(super) fn spread(&self, power_w: &[f64], leaks_w: &mut [f64]) {
        leaks_w.fill(0.0);
        for (site, power_w) in power_w.iter().enumerate() {
            self.row(site).iter().for_each(|hearer| leaks_w[hearer.place as usize] += hearer.variance * power_w);
        }
    }

    /// As [`sum_weights`](super::by_pilot::ByPilot::sum_weights), over the users that both sites have a link to.
    #[inline(always)]
    pub fn sum_weights(&self, price: impl Fn(usize) -> f64, [k, l]: [usize; 2], sums: &mut [f64]) {
        sums.fill(0.0);
        let mut others = self.row(l).iter().peekable();
        for hearer in self.row(k) {
            while others.next_if(|other| other.place < hearer.place).is_some() {}
            if let Some(other) = others.next_if(|other| other.place == hearer.place) {
                sums[usize::from(hearer.lane)] += price(hearer.place as usize) * hearer.scale * other.scale;
            }
        }
    }
}

impl Moments {
    pub(super) fn arrivals(&self) -> Vec<Arrivals> {
        let tasks = if self.sparse.is_some() { self.own.len().div_ceil(TASK_USERS) } else { 0 };
        (0..tasks)
            .map(|_| Arrivals { amplitudes: vec![C64::ZERO; self.users], squares: vec![0.0; self.users] })
            .collect()
    }

    /// Each beam adds |Σₖ ĥₖₘᴴwₖᵢ|² to every other user that one of its sites has a link to.
    pub(super) fn add_coherent_on_links(&self, sparse: &Sparse, beams: &[C64], effects: &mut Effects) {
        let Effects { signal, leaks_w, arrivals, .. } = effects;
        let task = |(task, (signal, Arrivals { amplitudes, squares })): (usize, (&mut [C64], &mut Arrivals))| {
            vectorised!(|_| for (user, signal) in (task * TASK_USERS..).zip(signal.iter_mut()) {
                let links = &self.links[self.links_of[user].clone()];
                for link in links {
                    let (site, beam) = (&self.sites[link.site], &beams[link.span.clone()]);
                    for hearer in sparse.row(link.site) {
                        amplitudes[hearer.place as usize] +=
                            inner(site.direction(hearer.pilot.into()), beam) * hearer.scale;
                    }
                }
                *signal = std::mem::take(&mut amplitudes[self.own.start + user]);
                for place in links.iter().flat_map(|link| sparse.row(link.site)).map(|hearer| hearer.place as usize) {
                    squares[place] += std::mem::take(&mut amplitudes[place]).norm_sqr();
                }
            });
        };
        match &mut arrivals[..] {
            [] => {}
            [only] => task((0, (signal, only))),
            all => signal.par_chunks_mut(TASK_USERS).zip(all).enumerate().for_each(task),
        }
        for Arrivals { squares, .. } in arrivals {
            leaks_w.iter_mut().zip(squares).for_each(|(leak_w, square)| *leak_w += std::mem::take(square));
        }
    }
}

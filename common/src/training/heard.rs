//! All that a design is told of the channels.

use std::ops::Range;

use crate::C64;
use crate::network::Network;
use crate::pilots::Plan;

/// What one site knows on one subcarrier.
#[derive(Clone, Debug, Default)]
pub struct Heard {
    /// As `[pilot][antenna]`: what it has just [observed](super::observe), or if there are doubts, the mean of what it
    /// would now observe without noise.
    pub rows: Vec<C64>,
    /// Per pilot, or none. They are the same on all subcarriers of a slot.
    pub doubts: Vec<Doubt>,
}

/// How far a mean of a received pilot may be off, per antenna.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Doubt {
    /// The variance of its error.
    pub error_w: f64,
    /// The receiver's noise that is left in it, which has no direction.
    pub noise_w: f64,
}

impl From<Vec<C64>> for Heard {
    fn from(rows: Vec<C64>) -> Self {
        Self { rows, doubts: Vec::new() }
    }
}

impl Heard {
    /// The pilots that some sites have just `observed`.
    pub fn fresh(observed: Vec<Vec<C64>>) -> Vec<Self> {
        observed.into_iter().map(Self::from).collect()
    }

    /// Zeros at each of the `sites`.
    pub fn silence(network: &Network, plan: &Plan, sites: &[usize]) -> Vec<Self> {
        sites.iter().map(|&k| vec![C64::ZERO; plan.pilots() * network.sites()[k].antennas].into()).collect()
    }
}

/// What some sites know on the subcarriers that share one set of weights.
#[derive(Clone, Copy)]
pub struct Band<'a> {
    /// `[subcarrier][site]`, of which it has the sites from the first to before the second.
    subcarriers: &'a [Vec<Heard>],
    sites: [usize; 2],
}

impl<'a> Band<'a> {
    /// At least one subcarrier, with all its sites.
    pub fn new(subcarriers: &'a [Vec<Heard>]) -> Self {
        Self { subcarriers, sites: [0, subcarriers[0].len()] }
    }

    pub(crate) fn at(self, sites: Range<usize>) -> Self {
        Self { sites: [sites.start, sites.end], ..self }
    }

    pub(crate) fn subcarriers(self) -> impl ExactSizeIterator<Item = &'a [Heard]> {
        self.subcarriers.iter().map(move |sites| &sites[self.sites[0]..self.sites[1]])
    }

    /// Its subcarriers, so many at a time.
    pub(crate) fn bundles(self, width: usize) -> impl Iterator<Item = Self> {
        self.subcarriers.chunks(width).map(move |subcarriers| Self { subcarriers, ..self })
    }

    pub(crate) fn middle(self) -> &'a [Heard] {
        &self.subcarriers[self.subcarriers.len() / 2][self.sites[0]..self.sites[1]]
    }

    /// Whether nothing has been heard.
    pub(crate) fn is_blank(self) -> bool {
        self.subcarriers().flatten().flat_map(|site| &site.rows).all(|&z| z == C64::ZERO)
    }
}

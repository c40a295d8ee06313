//! Users with several antennas, and several streams each.
//!
//! A user with N antennas has N places: each holds the channel of one antenna, and the beam of one stream. What was one
//! number per user in a [`Point`] becomes N² of them: the signal is a matrix X with a column per stream, and prices,
//! leaks and the outside disturbance are Hermitian matrices, [packed](dense::packed).
//!
//! A receiver u turns the user's antennas into one, and a stream is then a user with one antenna. So the design
//! ([`Receivers`]) takes turns: it chooses receivers, and hands the streams to the steps that single antennas take.

mod array;
mod receivers;

pub(crate) use array::{Array, add_prices};
pub(crate) use receivers::Receivers;

use std::ops::Range;

use super::quad::Quad;
use super::simd::{LANES, Simd, unrolled, vectorised};
use super::{Effects, Moments, Point, Reception, inner};
use crate::network::{Network, NodeId};
use crate::spans::consecutive;
use crate::{C64, Settings, dense};

/// A stream is dropped below this share of the SINR of its user's best, and of the node's best, or of 1 if that is less.
const IDLE_SHARES: [f64; 2] = [1e-4, 1e-9];

/// Which places and which numbers belong to which user.
pub(crate) struct Streams {
    /// Per served user.
    pub places: Vec<Range<usize>>,
    pub matrices: Vec<Range<usize>>,
    /// The node's own users among those, and their numbers.
    pub own: Range<usize>,
    pub own_numbers: Range<usize>,
    /// Per place, its number on the diagonal.
    pub diagonal: Vec<usize>,
    /// The most streams of a user.
    pub most: usize,
}

impl Streams {
    /// `None` if every user has one antenna.
    pub fn new(network: &Network, settings: &Settings, node: NodeId) -> Option<Self> {
        let places = network.has_streams().then(|| network.grouped(network.roster().users()))?;
        let matrices: Vec<_> = consecutive(places.iter().map(|places| places.len().pow(2))).collect();
        let (own, most) = (network.by_user().roster().user_places(node), settings.streams.unwrap_or(u32::MAX) as usize);
        let before = |user: usize| matrices[..user].last().map_or(0, |matrix| matrix.end);
        let diagonal =
            matrices.iter().zip(&places).flat_map(|(matrix, places)| matrix.clone().step_by(places.len() + 1));
        let (own_numbers, diagonal) = (before(own.start)..before(own.end), diagonal.collect());
        Some(Self { places, matrices, own, own_numbers, diagonal, most })
    }

    /// The numbers of all served users.
    pub fn numbers(&self) -> usize {
        self.matrices.last().map_or(0, |last| last.end)
    }

    /// The places of an own `user`, counted within the node.
    pub fn places_of(&self, user: usize) -> Range<usize> {
        let (places, first) = (&self.places[self.own.start + user], self.places[self.own.start].start);
        places.start - first..places.end - first
    }

    /// The same for its numbers.
    pub fn numbers_of(&self, user: usize) -> Range<usize> {
        let (matrix, first) = (&self.matrices[self.own.start + user], self.own_numbers.start);
        matrix.start - first..matrix.end - first
    }

    /// Where the beams of an own `user` lie, stream after stream, and the length of one.
    fn beams_of(&self, moments: &Moments, user: usize) -> (Range<usize>, usize) {
        let (places, first) = (self.places_of(user), moments.beam_span(self.places_of(user).start));
        (first.start..first.start + places.len() * first.len(), first.len())
    }

    /// Silences the streams past the most.
    pub fn limit(&self, moments: &Moments, beams: &mut [C64]) {
        for (span, length) in (0..self.own.len()).map(|user| self.beams_of(moments, user)) {
            beams[span].chunks_exact_mut(length).skip(self.most).for_each(|beam| beam.fill(C64::ZERO));
        }
    }

    /// The effects of `beams` on the antennas of these `subcarriers`. The leak to user m is the mean over them of
    ///
    /// diag(Σₖ vₖₐ·powerₖ) + Σ ĤₘᴴwwᴴĤₘ over the streams of other users.
    pub fn apply(&self, subcarriers: &[Moments], beams: &[C64], effects: &mut Effects) {
        let (share, mut errors) = ((subcarriers.len() as f64).recip(), subcarriers[0].silence());
        let mut leaks_w = vec![0.0; self.numbers()];
        effects.leaks_w.clone_from(&leaks_w);
        effects.own_leaks_w.clear();
        effects.signal.clear();
        for moments in subcarriers {
            moments.apply_errors(beams, 0..moments.users, &mut errors);
            leaks_w.fill(0.0);
            self.diagonal.iter().zip(&errors.leaks_w).for_each(|(&number, &error_w)| leaks_w[number] = error_w);
            vectorised!(|simd| self.add_arrivals(simd, moments, beams, &mut effects.signal, &mut leaks_w));
            effects.own_leaks_w.extend_from_slice(&leaks_w[self.own_numbers.clone()]);
            effects.leaks_w.iter_mut().zip(&leaks_w).for_each(|(mean_w, leak_w)| *mean_w += share * leak_w);
        }
        effects.power_w.copy_from_slice(&errors.power_w);
    }

    /// Appends Ĥᴴw of every own stream at its user to the `signals`, and adds its square at the others to their `leaks_w`.
    #[inline(always)]
    fn add_arrivals(
        &self,
        simd: impl Simd,
        moments: &Moments,
        beams: &[C64],
        signals: &mut Vec<C64>,
        leaks_w: &mut [f64],
    ) {
        let Some(by_pilot) = &moments.by_pilot else { return };
        let (mut quads, mut amplitudes) = (vec![Quad::default(); by_pilot.width()], vec![C64::ZERO; moments.users]);
        let senders = self.own.clone().flat_map(|user| self.places[user].clone().map(move |_| user));
        for (stream, sender) in senders.enumerate() {
            if beams[moments.beam_span(stream)].iter().all(|&weight| weight == C64::ZERO) {
                signals.resize(signals.len() + self.places[sender].len(), C64::ZERO);
                continue;
            }
            by_pilot.add_amplitudes(simd, &moments.links[moments.links_of[stream].clone()], beams, &mut quads);
            // Each place is a pilot of its own, so its lane is its number.
            amplitudes.iter_mut().enumerate().for_each(|(place, x)| *x = quads[place / LANES].get(place));
            quads.fill(Quad::default());
            signals.extend_from_slice(&amplitudes[self.places[sender].clone()]);
            for user in (0..self.places.len()).filter(|&user| user != sender) {
                let (arrival, leaks_w) =
                    (&amplitudes[self.places[user].clone()], &mut leaks_w[self.matrices[user].clone()]);
                unrolled!(arrival.len(), |n| dense::add_packed(&mut leaks_w[..n * n], 1.0, &arrival[..n]), 2 4);
            }
        }
    }

    /// J of an own `user` on one `subcarrier`.
    fn disturbance_w(&self, point: &Point, user: usize, subcarrier: usize) -> Vec<f64> {
        let leaks_w = &point.effects.own_leaks_w[subcarrier * self.own_numbers.len()..][self.numbers_of(user)];
        leaks_w.iter().zip(&point.outside_w[self.numbers_of(user)]).map(|(own, outside)| own + outside).collect()
    }

    /// An own `user` on each subcarrier.
    pub fn arrays(&self, point: &Point, user: usize) -> impl ExactSizeIterator<Item = Array> {
        let signals = point.effects.signal.chunks_exact(self.own_numbers.len()).enumerate();
        signals
            .map(move |(f, signals)| Array::new(&signals[self.numbers_of(user)], &self.disturbance_w(point, user, f)))
    }

    /// The rate of each stream of an own `user` in nats, as a mean over the subcarriers.
    pub fn rates(&self, point: &Point, user: usize) -> Vec<f64> {
        let (arrays, mut rates) = (self.arrays(point, user), vec![0.0; self.places_of(user).len()]);
        let share = (arrays.len() as f64).recip();
        arrays.for_each(|array| array.add_rates(share, &mut rates));
        rates
    }

    /// Writes (f, u) per stream and antenna of an own `user` for a utility of this `slope`, and its `prices`, which are a
    /// mean over the subcarriers. As for one antenna, u = 1 + ln(slope·(1 + SINR)).
    pub fn equalise(
        &self,
        point: &Point,
        user: usize,
        slope: f64,
        equalisers: &mut Vec<(C64, f64)>,
        prices: &mut [f64],
    ) {
        let arrays = self.arrays(point, user);
        let slope = slope / arrays.len() as f64;
        prices.fill(0.0);
        for array in arrays {
            equalisers.clear();
            for stream in array.equalised() {
                let pair = |f: &C64| {
                    if slope > 0.0 { (*f, 1.0 + (slope * (1.0 + stream.sinr)).ln()) } else { (C64::ZERO, 1.0) }
                };
                equalisers.extend(stream.equaliser.iter().map(pair));
            }
            add_prices(equalisers, prices);
        }
    }

    /// The mean power of the noise and the other nodes' leaks at one antenna of an own `user`.
    fn outside_w(&self, point: &Point, user: usize) -> f64 {
        let antennas = self.places_of(user).len();
        point.outside_w[self.numbers_of(user)].iter().step_by(antennas + 1).sum::<f64>() / antennas as f64
    }

    /// Scales a `receiver` so that just that much comes through it, and returns the factor; 0 if it is 0.
    fn normalise(&self, point: &Point, user: usize, receiver: &mut [C64]) -> f64 {
        let mut square = vec![0.0; receiver.len().pow(2)];
        dense::add_packed(&mut square, 1.0, receiver);
        let factor =
            self.outside_w(point, user) / dense::packed_trace(&square, &point.outside_w[self.numbers_of(user)]);
        let factor = if factor.is_finite() { factor.sqrt() } else { 0.0 };
        receiver.iter_mut().for_each(|entry| *entry *= factor);
        factor
    }

    /// Each stream of an own `user` as a user with one antenna, behind its normalised MMSE receiver on the first
    /// subcarrier. A silent one has the mean disturbance of an antenna.
    pub fn receptions(&self, point: &Point, user: usize) -> Vec<Reception> {
        let (n, disturbance_w) = (self.places_of(user).len(), self.disturbance_w(point, user, 0));
        let signals = point.effects.signal[self.numbers_of(user)].chunks_exact(n);
        let streams = self.arrays(point, user).take(1).flat_map(|array| array.equalised()).zip(signals);
        let reception = |(mut stream, signals): (array::Equalised, &[C64])| {
            self.normalise(point, user, &mut stream.equaliser);
            let signal = inner(&stream.equaliser, signals);
            let found_w = Some(signal.norm_sqr() / stream.sinr).filter(|found_w| found_w.is_normal());
            Reception {
                signal,
                disturbance_w: found_w.unwrap_or(disturbance_w.iter().step_by(n + 1).sum::<f64>() / n as f64),
            }
        };
        streams.map(reception).collect()
    }

    /// Turns each user's streams into its [modes](Array::modes), the strongest first, and returns their SINRs. That
    /// changes no power and no leak. In a bundle no turn suits every subcarrier, so the streams are only sorted.
    pub fn turn(&self, moments: &Moments, point: &mut Point) -> Vec<Vec<f64>> {
        let of_user = |user: usize| {
            let (n, numbers, mut arrays) =
                (self.places_of(user).len(), self.numbers_of(user), self.arrays(point, user));
            let (sinrs, modes) = match (arrays.next(), arrays.len()) {
                (Some(array), 0) => array.modes(),
                _ => {
                    let mut sinrs = dense::identity(n, 0.0);
                    sinrs
                        .iter_mut()
                        .step_by(n + 1)
                        .zip(self.rates(point, user))
                        .for_each(|(sinr, rate)| sinr.re = rate.exp_m1());
                    dense::eigen(sinrs, n)
                }
            };
            drop(arrays);
            let turn = |columns: &mut [C64]| {
                let (before, length) = (columns.to_vec(), columns.len() / n);
                let pairs = columns.chunks_exact_mut(length).zip(modes.chunks_exact(n));
                pairs.for_each(|(column, mode)| dense::combine(&before, mode, column));
            };
            if sinrs.iter().all(|sinr| sinr.is_finite()) {
                turn(&mut point.beams[self.beams_of(moments, user).0]);
                point
                    .effects
                    .signal
                    .chunks_exact_mut(self.own_numbers.len())
                    .for_each(|all| turn(&mut all[numbers.clone()]));
            }
            sinrs
        };
        (0..self.own.len()).map(of_user).collect()
    }

    /// Works out the effects of the beams of `point`, turns its streams, and drops those that carry nothing.
    pub fn settle(&self, subcarriers: &[Moments], point: &mut Point) {
        self.apply(subcarriers, &point.beams, &mut point.effects);
        let sinrs = self.turn(&subcarriers[0], point);
        let (best, mut has_dropped) = (sinrs.iter().map(|sinrs| sinrs[0]).fold(0.0, f64::max), false);
        for (user, sinrs) in sinrs.iter().enumerate() {
            let least = (IDLE_SHARES[0] * sinrs[0].min(1.0)).max(IDLE_SHARES[1] * best.min(1.0));
            let (span, length) = self.beams_of(&subcarriers[0], user);
            let used = sinrs.partition_point(|&sinr| sinr > least).min(self.most);
            for weight in &mut point.beams[span][used * length..] {
                has_dropped |= std::mem::take(weight) != C64::ZERO;
            }
        }
        if has_dropped {
            self.apply(subcarriers, &point.beams, &mut point.effects);
        }
        // A peer adds them up from the turned beams, and must get the same bits.
        subcarriers[0].sum_powers(&point.beams, &mut point.effects.power_w);
    }

    /// Each own user's eigenmodes on its serving sites, as `[stream][antenna]`, the strongest first. A mode that has no
    /// gain is 0.
    pub fn eigenmodes(&self, moments: &Moments) -> Vec<C64> {
        /// The share of the strongest mode's gain below which another is rounding.
        const NO_GAIN: f64 = 1e-12;
        let of_user = |user: usize| {
            let (first, places) = (self.places_of(user).start, self.places[self.own.start + user].clone());
            let (n, columns) = (places.len(), Vec::from_iter(places.flat_map(|place| moments.stacked(first, place))));
            let (gains, mut modes) = dense::eigen(dense::gram(&columns, columns.len() / n), n);
            modes[gains.partition_point(|&gain| gain > NO_GAIN * gains[0]) * n..].fill(C64::ZERO);
            modes
        };
        (0..self.own.len()).flat_map(of_user).collect()
    }
}

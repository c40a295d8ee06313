//! The choice of receivers, and with it of how many streams each user gets.
//!
//! A *safe* step takes the MMSE receivers of the present beams, so it cannot lose. But at a high SINR the beams then
//! null at those very receivers, which hardly move again, and no silent stream comes back. So a *bold* step looks ahead.
//! With B = Λ + Σ prices·E{ggᴴ} over all but a user's own known channels Ĥ, its best answer to the others has the
//! receivers u with
//!
//! ĤᴴB⁻¹Ĥ·u = γ·J·u,
//!
//! and water-filling gives each the SINR max(U′γ − 1, 0). A bold step stands only if φ rises.

use super::{Array, Streams};
use crate::beamforming::{Ascent, FAILED, Point, Problem, ROUGH_TOLERANCE, Reception, SignalTerms, StepRule};
use crate::beamforming::{TOLERANCE, matched_filters, price};
use crate::dense::{self, Cholesky};
use crate::{C64, Key, Watcher};

/// Halvings of the range of a user's total rate, which give the level of its water.
const BISECTIONS: usize = 16;

/// The streams as users with one antenna.
pub(crate) struct Receivers {
    pub problem: Problem,
    point: Point,
    ascent: Ascent,
    /// Per place.
    prices: Vec<f64>,
    /// As `[user][stream][antenna]`. Those of a peer's user are the eigenvectors of its price.
    receivers: Vec<C64>,
}

impl Receivers {
    /// `None` if every user of the `whole` problem has one antenna.
    pub fn new(whole: &Problem) -> Result<Option<Box<Self>>, crate::Invalid> {
        let Some(streams) = &whole.streams else { return Ok(None) };
        let problem = whole.of_streams()?;
        let (point, receivers) =
            (problem.silence(vec![0.0; problem.weights.len()]), vec![C64::ZERO; streams.numbers()]);
        let (ascent, prices) = (Ascent::new(&problem, &point)?, vec![0.0; problem.moments.users]);
        Ok(Some(Box::new(Self { problem, point, ascent, prices, receivers })))
    }

    /// Splits the matrices of `prices` of these `users` into a price per direction.
    fn split_prices(&mut self, streams: &Streams, prices: &[f64], users: impl Iterator<Item = usize>) {
        for (places, matrix) in users.map(|user| (streams.places[user].clone(), streams.matrices[user].clone())) {
            let (values, vectors) = dense::eigen(dense::unpack(&prices[matrix.clone()]), places.len());
            self.prices[places].iter_mut().zip(values).for_each(|(price, value)| *price = value.max(0.0));
            self.receivers[matrix].copy_from_slice(&vectors);
        }
    }

    /// Takes in the peers' `prices`, and the noise and their leaks at `point`.
    pub fn hear(&mut self, whole: &Problem, streams: &Streams, prices: &[f64], point: &Point) {
        self.split_prices(streams, prices, (0..streams.places.len()).filter(|user| !streams.own.contains(user)));
        self.problem.follow(whole);
        for user in whole.users() {
            self.point.outside_w[streams.places_of(user)].fill(streams.outside_w(point, user));
        }
    }

    /// Makes the QCQP's moments those behind the receivers, on the middle subcarrier.
    fn tune(&mut self, whole: &Problem, streams: &Streams) {
        self.problem.moments.combine(&whole.moments, &streams.places, &self.receivers);
        self.problem.qcqp.load_estimates(&self.problem.moments);
    }

    /// Weighs the streams of a `user`, which have these `rates`, so that their utilities have the slope of the user's.
    /// Under α-fairness their sum is then below it everywhere, and equal here.
    fn weigh(&mut self, whole: &Problem, streams: &Streams, user: usize, rates: &[f64]) {
        let slope = whole.slope_at(user, rates.iter().sum());
        // Of its silent streams only the first may come back.
        let open = rates.iter().rposition(|&rate| rate > 0.0).map_or(1, |last| last + 2).min(streams.most);
        for (index, (stream, &rate)) in streams.places_of(user).zip(rates).enumerate() {
            self.problem.weigh(stream, if index < open { slope } else { 0.0 }, rate);
        }
    }

    /// Sets out from the beams of `point`, behind their MMSE receivers on each subcarrier.
    fn aim_safely(&mut self, whole: &Problem, streams: &Streams, point: &Point) {
        let (subcarriers, first) = (whole.subcarriers(), streams.own_numbers.start);
        let mut own = vec![Vec::new(); subcarriers.len()];
        for user in whole.users() {
            for (array, own) in streams.arrays(point, user).zip(&mut own) {
                for mut stream in array.equalised() {
                    streams.normalise(point, user, &mut stream.equaliser);
                    own.extend(stream.equaliser);
                }
            }
            let rates = streams.rates(point, user);
            self.weigh(whole, streams, user, &rates);
            let silent = streams.places_of(user).zip(rates).filter(|&(_, rate)| rate == 0.0);
            silent.for_each(|(stream, _)| self.problem.weights[stream] = 0.0);
        }
        for (subcarrier, own) in own.iter().enumerate() {
            self.receivers[first..][..own.len()].copy_from_slice(own);
            match &mut self.problem.bundle {
                Some(bundle) => bundle.resized(subcarriers.len())[subcarrier].combine(
                    &subcarriers[subcarrier],
                    &streams.places,
                    &self.receivers,
                ),
                None => self.tune(whole, streams),
            }
        }
        self.point.beams.copy_from_slice(&point.beams);
        self.problem.apply(&mut self.point);
    }

    /// Per own user, the columns of a root of T = ĤᴴB⁻¹Ĥ at the last multipliers. One QCQP with b = 1 gives T̃, in which
    /// B still has the user's own price C = D². Then T = T̃ + T̃D(I − DT̃D)⁻¹DT̃.
    fn gains(&mut self, whole: &Problem, streams: &Streams, point: &Point, watcher: &dyn Watcher) -> Option<Vec<C64>> {
        let (multipliers, mut prices) = (self.problem.qcqp.multipliers()?, vec![0.0; streams.numbers()]);
        whole.price_streams(point, &mut Vec::new(), &mut prices[streams.own_numbers.clone()]);
        self.split_prices(streams, &prices, streams.own.clone());
        self.tune(whole, streams);
        let Problem { moments, qcqp, terms, .. } = &mut self.problem;
        let own_prices = &self.prices[moments.own.clone()];
        terms
            .iter_mut()
            .zip(own_prices)
            .for_each(|(terms, &price)| *terms = SignalTerms { quadratic: price, linear: C64::ONE });
        qcqp.solve_at(moments, &self.prices, terms, &multipliers, watcher, &mut self.point.beams)
            .filter(|&residual| residual < FAILED)?;

        let mut roots = vec![C64::ZERO; streams.own_numbers.len()];
        for user in whole.users() {
            let (places, n) = (streams.places_of(user), streams.places_of(user).len());
            let (mut gain, mut deflated) = (dense::identity(n, 0.0), dense::identity(n, 1.0));
            let root_price = |i: usize| own_prices[places.start + i].sqrt();
            for (i, j) in (0..n).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                gain[i * n + j] = moments.amplitude(&self.point.beams, places.start + j, places.start + i);
                gain[j * n + i] = gain[i * n + j].conj();
                deflated[i * n + j] -= gain[i * n + j] * (root_price(i) * root_price(j));
            }
            let factor = Cholesky::new(deflated, n);
            let mut halves = Vec::from_iter((0..n * n).map(|at| gain[at].conj() * root_price(at % n)));
            halves.chunks_exact_mut(n).for_each(|column| factor.forward(column));
            gain.iter_mut().zip(dense::gram(&halves, n)).for_each(|(gain, own)| *gain += own);
            let basis = &self.receivers[streams.matrices[streams.own.start + user].clone()];
            for (column, root) in
                roots[streams.numbers_of(user)].chunks_exact_mut(n).zip(dense::root(&gain, n).chunks(n))
            {
                dense::combine(basis, root, column);
            }
        }
        roots.iter().all(|entry| entry.is_finite()).then_some(roots)
    }

    /// Sets out from the beams that the module's formula plans. Returns the KKT residual of their QCQP.
    fn aim_boldly(&mut self, whole: &Problem, streams: &Streams, point: &Point, watcher: &dyn Watcher) -> Option<f64> {
        let (roots, mut planned) = (self.gains(whole, streams, point, watcher)?, Vec::new());
        for user in whole.users() {
            let array = Array::new(&roots[streams.numbers_of(user)], &streams.disturbance_w(point, user, 0));
            let (mut gains, mut receivers) = array.best_receivers();
            gains.iter_mut().skip(streams.most).for_each(|gain| *gain = 0.0);
            let sinrs = fill_with_water(&gains, |rate| whole.slope_at(user, rate));
            for (receiver, sinr) in receivers.chunks_exact_mut(gains.len()).zip(sinrs) {
                let factor = streams.normalise(point, user, receiver);
                planned.push(Reception { signal: (factor * sinr.sqrt()).into(), disturbance_w: factor * factor });
            }
            self.receivers[streams.matrices[streams.own.start + user].clone()].copy_from_slice(&receivers);
        }
        self.tune(whole, streams);
        self.solve_for(whole, streams, &planned, watcher)
    }

    /// Solves the QCQP of one Newton-like step from these receptions.
    fn solve_for(
        &mut self,
        whole: &Problem,
        streams: &Streams,
        planned: &[Reception],
        watcher: &dyn Watcher,
    ) -> Option<f64> {
        for user in whole.users() {
            let rates = Vec::from_iter(planned[streams.places_of(user)].iter().map(Reception::rate));
            self.weigh(whole, streams, user, &rates);
        }
        for (stream, (price, at)) in self.prices[self.problem.moments.own.clone()].iter_mut().zip(planned).enumerate() {
            (*price, self.problem.terms[stream]) = at.terms(self.problem.slopes(stream, at), 1.0);
        }
        self.solve(ROUGH_TOLERANCE, watcher).filter(|&residual| residual < FAILED)
    }

    fn solve(&mut self, tolerance: f64, watcher: &dyn Watcher) -> Option<f64> {
        let Problem { moments, qcqp, terms, .. } = &mut self.problem;
        qcqp.solve(moments, &self.prices, terms, tolerance, watcher, &mut self.point.beams)
    }

    /// Moves `point` to the streams' beams.
    fn deliver(&self, whole: &Problem, streams: &Streams, point: &mut Point) {
        point.beams.copy_from_slice(&self.point.beams);
        streams.settle(whole.subcarriers(), point);
    }

    /// Writes into `trial` where one safe or bold step from `point` leads, with the streams' own steps by this `rule`.
    /// Returns the KKT residual of the last QCQP, unless there is no such step.
    pub fn step(
        &mut self,
        whole: &Problem,
        (is_bold, rule): (bool, Option<StepRule>),
        watcher: &dyn Watcher,
        point: &Point,
        trial: &mut Point,
    ) -> Option<f64> {
        let (streams, mut residual) = (whole.streams.as_ref()?, 0.0);
        if is_bold {
            residual = self.aim_boldly(whole, streams, point, watcher)?;
            rule.inspect(|_| self.problem.apply(&mut self.point));
        } else {
            self.aim_safely(whole, streams, point);
        }
        if let Some(rule) = rule {
            residual = self.ascent.climb(&mut self.problem, &self.prices, rule, watcher, &mut self.point).max(residual);
        }
        self.deliver(whole, streams, trial);
        Some(residual)
    }

    /// One QCQP of Algorithm 2. In a start's first round, stream s has the equaliser `first` on antenna s.
    pub fn step_as_in_the_paper(
        &mut self,
        whole: &Problem,
        prices: &[f64],
        first: Option<f64>,
        watcher: &dyn Watcher,
        point: &mut Point,
    ) -> Option<f64> {
        let streams = whole.streams.as_ref()?;
        self.hear(whole, streams, prices, point);
        let own = self.problem.moments.own.clone();
        if let Some(f) = first {
            for (user, &weight) in whole.weights.iter().enumerate() {
                let (places, matrix) = (streams.places_of(user), streams.matrices[streams.own.start + user].clone());
                self.receivers[matrix].copy_from_slice(&dense::identity(places.len(), 1.0));
                for (index, stream) in places.enumerate() {
                    let weight = if index < streams.most { weight } else { 0.0 };
                    self.prices[own.start + stream] = weight * price(f.into(), 1.0);
                    self.problem.terms[stream] =
                        SignalTerms { quadratic: self.prices[own.start + stream], linear: (f * weight).into() };
                }
            }
            self.tune(whole, streams);
            self.point.beams.fill(C64::ZERO);
        } else {
            self.aim_safely(whole, streams, point);
            self.problem.linearise(&self.point, 0.0, &mut self.prices[own]);
        }
        let residual = self.solve(TOLERANCE, watcher);
        self.deliver(whole, streams, point);
        residual
    }

    /// Moves `point` to the QCQP of each user's eigenmodes, whose receptions `planned` gives from a stream's index and
    /// the signal of its matched filter in W.
    pub fn start(
        &mut self,
        whole: &Problem,
        prices: &[f64],
        planned: impl Fn(usize, f64) -> Reception,
        watcher: &dyn Watcher,
        point: &mut Point,
    ) {
        let Some(streams) = &whole.streams else { return };
        self.hear(whole, streams, prices, point);
        self.receivers[streams.own_numbers.clone()].copy_from_slice(&streams.eigenmodes(&whole.moments));
        self.tune(whole, streams);
        let (moments, beams) = (&self.problem.moments, &mut self.point.beams);
        matched_filters(moments, Key(0), 0, beams);
        streams.limit(moments, beams);
        let of_stream = |stream: usize| planned(stream, moments.amplitude(beams, stream, stream).norm_sqr());
        let planned = Vec::from_iter((0..moments.own.len()).map(of_stream));
        self.solve_for(whole, streams, &planned, watcher);
        self.deliver(whole, streams, point);
    }

    /// See [`Ascent::gain_if_spared`]. `spared_w` is per antenna.
    pub fn gain_if_spared(&self, stream: usize, spared_w: f64) -> f64 {
        self.ascent.gain_if_spared(&self.problem, stream, spared_w)
    }
}

/// SINRₛ = max(U′γₛ − 1, 0), with U′ the `slope` at the sum of their rates.
fn fill_with_water(gains: &[f64], slope: impl Fn(f64) -> f64) -> Vec<f64> {
    let sinrs = |slope: f64| gains.iter().map(move |gain| (slope * gain - 1.0).max(0.0));
    let total = |slope: f64| sinrs(slope).map(f64::ln_1p).sum::<f64>();
    let (mut low, mut high) = (0.0, total(slope(0.0)));
    for _ in (0..BISECTIONS).take_while(|_| slope(1.0) < slope(0.0)) {
        let middle = 0.5 * (low + high);
        *if total(slope(middle)) > middle { &mut low } else { &mut high } = middle;
    }
    sinrs(slope(low)).collect()
}

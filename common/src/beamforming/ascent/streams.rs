//! The local steps of users with several antennas: [`Receivers`] and beams in turns.

use super::steep::price_power;
use super::{Ascent, LEAST_GAIN, ROUNDING, StepRule};
use crate::beamforming::streams::{Receivers, Streams};
use crate::beamforming::{FAILED, Point, Problem};
use crate::{Watcher, dense};

/// What the leaks of `point` cost each served user; 0 for an own one.
fn costs(streams: &Streams, prices: &[f64], point: &Point) -> Vec<f64> {
    let cost = |(user, matrix): (usize, &std::ops::Range<usize>)| match streams.own.contains(&user) {
        true => 0.0,
        false => dense::packed_trace(&prices[matrix.clone()], &point.effects.leaks_w[matrix.clone()]).max(0.0),
    };
    streams.matrices.iter().enumerate().map(cost).collect()
}

impl Ascent {
    /// A bundle has no bold step. So the node also climbs on its middle subcarrier alone, and goes on from there if
    /// those beams are better for the whole bundle.
    pub(super) fn climb_streams(
        &mut self,
        (problem, receivers): (&mut Problem, &mut Receivers),
        prices: &[f64],
        rule: StepRule,
        watcher: &dyn Watcher,
        point: &mut Point,
    ) -> f64 {
        let narrow = (problem.bundle.is_some() && rule.relaxation == 1.0).then(|| point.clone());
        let residual = self.take_turns((problem, receivers), prices, rule, watcher, point);
        let Some(mut narrow) = narrow else { return residual };
        let bundles = [problem.bundle.take(), receivers.problem.bundle.take()];
        problem.apply(&mut narrow);
        self.take_turns((problem, receivers), prices, rule, watcher, &mut narrow);
        [problem.bundle, receivers.problem.bundle] = bundles;
        problem.apply(&mut narrow);
        let objective = |point: &Point| {
            problem.own_utility(point)
                - problem.streams.iter().flat_map(|streams| costs(streams, prices, point)).sum::<f64>()
        };
        if objective(&narrow) > objective(point) {
            *point = narrow;
            return self.take_turns((problem, receivers), prices, rule, watcher, point);
        }
        residual
    }

    fn take_turns(
        &mut self,
        (problem, receivers): (&Problem, &mut Receivers),
        prices: &[f64],
        rule: StepRule,
        watcher: &dyn Watcher,
        point: &mut Point,
    ) -> f64 {
        let Some(streams) = &problem.streams else { return 0.0 };
        // As for one antenna, a peer's price under a steep utility rises with its leak.
        let (first_costs, power) = (costs(streams, prices, point), price_power(problem, rule));
        let rises = |point: &Point| {
            let rise = |(cost, &first): (f64, &f64)| (cost, if first > 0.0 { (cost / first).powf(power) } else { 1.0 });
            Vec::from_iter(costs(streams, prices, point).into_iter().zip(&first_costs).map(rise))
        };
        let objective = |point: &Point| {
            problem.own_utility(point)
                - rises(point).iter().map(|(cost, rise)| cost * rise / (1.0 + power)).sum::<f64>()
        };
        streams.turn(&problem.moments, point);
        // Several streams give many nats, so a gain is judged as a share of the rates.
        let rates = problem.users().map(|user| (user, problem.rate(point, user)));
        let least_gain = LEAST_GAIN * rates.map(|(user, rate)| rate * problem.slope_at(user, rate)).sum::<f64>();
        receivers.hear(problem, streams, prices, point);
        let (mut reached, mut residual) = (objective(point), 0.0);
        let mut attempt = |is_bold: bool, rule: Option<StepRule>| {
            let solved = receivers.step(problem, (is_bold, rule), watcher, point, &mut self.trial)?;
            let gain = objective(&self.trial) - reached;
            let stands = solved < FAILED && gain >= -ROUNDING * least_gain;
            residual = if stands || !is_bold { solved } else { residual };
            stands.then(|| {
                std::mem::swap(point, &mut self.trial);
                reached += gain;
                if power > 0.0 {
                    for (matrix, (_, rise)) in streams.matrices.iter().zip(rises(point)) {
                        matrix.clone().for_each(|number| self.prices[number] = rise * prices[number]);
                    }
                    receivers.hear(problem, streams, &self.prices, point);
                }
                gain
            })
        };
        let may_be_bold = rule.relaxation == 1.0 && problem.bundle.is_none();
        let safe = StepRule { steps: if problem.bundle.is_some() { 2 } else { 1 }, looks_further: false, ..rule };
        let mut step = |bold: Option<StepRule>, safe: StepRule| {
            may_be_bold.then(|| attempt(true, bold)).flatten().or_else(|| attempt(false, Some(safe)))
        };
        for _ in (0..rule.steps).take_while(|_| !watcher.is_stopped()) {
            if step(None, safe).is_none_or(|gain| gain <= least_gain) {
                break;
            }
        }
        if rule.looks_further && problem.bundle.is_none() {
            let further = StepRule { steps: 0, ..rule };
            step(Some(further), further);
        }
        residual
    }
}

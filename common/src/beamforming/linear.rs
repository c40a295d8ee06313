//! The linear baselines. A node makes them from its own estimates, with no word from a peer.
//!
//! With ĝₘ the estimates of user m at the sites of user i, Cₘ their error, pₘ its pilot power, and Sᵢ the users that
//! share a site with i, the direction of user i is
//!
//! | Baseline | vᵢ |
//! |---|---|
//! | MR | ĝᵢ |
//! | RZF | (Σ_{m ∈ Sᵢ} pₘĝₘĝₘᴴ + N₀I)⁻¹ĝᵢ |
//! | Partial MMSE | (Σ_{m ∈ Sᵢ} pₘ(ĝₘĝₘᴴ + Cₘ) + N₀I)⁻¹ĝᵢ |
//!
//! If every user had 1 W, site k would be at the share ℓₖ of its limit. User i gets 1/max ℓₖ over its own sites, which
//! keeps every direction and every limit. A user of weight 0 gets nothing.
//!
//! A user with several antennas receives on the strongest eigenmodes of its estimates, and each is a user in the above.

use super::{Moments, Point, Problem, energy, matched_filters};
use crate::dense::{self, Cholesky};
use crate::network::{Network, NodeId};
use crate::pilots::Plan;
use crate::training::Heard;
use crate::{Beams, C64, Invalid, Key, Model, Settings, Watcher};

/// Every baseline, the likeliest to be the best first.
pub(crate) const BASELINES: [Beams; 3] = [Beams::Mmse, Beams::Rzf, Beams::Mr];

/// What a node needs beside its [`Problem`] to make the baselines.
pub(crate) struct Baselines {
    /// The exact model's moments, if the problem has others; with streams, those of the eigenmodes.
    exact: Option<Moments>,
    noise_w: f64,
    /// Per own place.
    pilot_power_w: Vec<f64>,
    weights: Vec<f64>,
    /// Each of [`BASELINES`], once they are asked for.
    points: Vec<Point>,
}

impl Baselines {
    pub fn new(
        network: &Network,
        plan: &Plan,
        settings: &Settings,
        node: NodeId,
        (problem, known): (&Problem, &[Heard]),
    ) -> Result<Self, Invalid> {
        let (users, exact) = (network.roster().users_of(node), Settings { model: Model::Exact, ..*settings });
        let exact = (!settings.knows_every_user()).then(|| Moments::new(network, plan, &exact, node, known));
        let exact = exact.transpose()?;
        let modes = problem.streams.as_ref().map(|streams| {
            let (antennas, mut receivers) =
                (exact.as_ref().unwrap_or(&problem.moments), vec![C64::ZERO; streams.numbers()]);
            receivers[streams.own_numbers.clone()].copy_from_slice(&streams.eigenmodes(antennas));
            let mut modes = antennas.clone();
            modes.combine(antennas, &streams.places, &receivers);
            modes
        });
        Ok(Self {
            exact: modes.or(exact),
            noise_w: network.noise_w(),
            pilot_power_w: users.iter().map(|&m| network.pilot_power_w()[m]).collect(),
            weights: users.iter().map(|&m| network.users()[m].weight).collect(),
            points: Vec::new(),
        })
    }

    /// Every baseline, under the peers' leaks of the point `now`.
    pub fn points(&mut self, problem: &Problem, watcher: &dyn Watcher, now: &Point) -> &[Point] {
        for kind in &BASELINES[self.points.len()..] {
            let mut point = now.clone();
            self.design(*kind, usize::MAX, problem, watcher, &mut point);
            self.points.push(point);
        }
        self.points.iter_mut().for_each(|point| point.outside_w.copy_from_slice(&now.outside_w));
        &self.points
    }

    /// Moves `point` to the best for the own users of itself and the baselines, at any number of streams.
    pub fn improve(&mut self, problem: &Problem, watcher: &dyn Watcher, point: &mut Point) {
        let mut reached = problem.own_utility(point);
        let mut consider = |baseline: &Point, point: &mut Point| {
            let utility = problem.own_utility(baseline);
            if utility > reached {
                point.copy_from(baseline);
                reached = utility;
            }
        };
        self.points(problem, watcher, point).iter().for_each(|baseline| consider(baseline, point));
        let Some(streams) = &problem.streams else { return };
        let (most, mut fewer) = (problem.users().map(|user| streams.places_of(user).len()).max(), point.clone());
        for count in 1..most.unwrap_or(0).min(streams.most) {
            self.design(BASELINES[0], count, problem, watcher, &mut fewer);
            consider(&fewer, point);
        }
    }

    /// Moves `point` to one `kind` of beams, with at most so many `streams` each. The users for whom the `watcher` leaves
    /// no time get matched filters.
    pub fn design(&self, kind: Beams, streams: usize, problem: &Problem, watcher: &dyn Watcher, point: &mut Point) {
        let moments = self.exact.as_ref().unwrap_or(&problem.moments);
        let (mut pilot_power_w, mut weights) = (self.pilot_power_w.clone(), self.weights.clone());
        if let Some(all) = &problem.streams {
            for place in problem.users().flat_map(|user| all.places_of(user).skip(streams.min(all.most))) {
                (pilot_power_w[place], weights[place]) = (0.0, 0.0);
            }
        }
        let linear = Linear { kind, moments, noise_w: self.noise_w, pilot_power_w: &pilot_power_w };
        linear.design(&weights, watcher, &mut point.beams);
        problem.apply(point);
    }
}

struct Linear<'a> {
    kind: Beams,
    moments: &'a Moments,
    noise_w: f64,
    /// 0 for a stream that is left out.
    pilot_power_w: &'a [f64],
}

impl Linear<'_> {
    fn design(&self, weights: &[f64], watcher: &dyn Watcher, beams: &mut [C64]) {
        matched_filters(self.moments, Key(0), 0, beams);
        for cluster in self.moments.clusters().iter().take_while(|_| !watcher.is_stopped()) {
            match self.kind {
                Beams::Mr | Beams::Optimised => cluster.iter().for_each(|&user| {
                    beams[self.moments.beam_span(user)].copy_from_slice(&self.estimates(user, user));
                }),
                Beams::Rzf | Beams::Mmse => self.regularise(cluster, beams),
            }
        }
        self.allocate_power(weights, beams);
    }

    /// ĝ of own user `of` at the sites of own user `at`.
    fn estimates(&self, of: usize, at: usize) -> Vec<C64> {
        self.moments.stacked(at, self.moments.own.start + of).collect()
    }

    /// The directions of the users of one cluster. With LLᴴ = N₀I + ΣpC and the columns uₘ = √pₘ·L⁻¹ĝₘ, each is along
    /// L⁻ᴴ(I + UUᴴ)⁻¹uᵢ = L⁻ᴴU(I + UᴴU)⁻¹eᵢ, whichever is the smaller.
    fn regularise(&self, cluster: &[usize], beams: &mut [C64]) {
        let (moments, length) = (self.moments, self.moments.beam_span(cluster[0]).len());
        let sharing = moments.sites_of(cluster[0]).flat_map(|site| &moments.sites[site].links);
        let mut sharing: Vec<usize> = sharing.map(|&link| moments.links[link].user).collect();
        sharing.retain(|&user| self.pilot_power_w[user] > 0.0);
        sharing.sort_unstable();
        sharing.dedup();
        let whitener = |site: usize| {
            let antennas = moments.sites[site].antennas;
            let mut disturbance = dense::identity(antennas, self.noise_w);
            for &user in sharing.iter().filter(|_| self.kind == Beams::Mmse) {
                moments.add_error(site, user, self.pilot_power_w[user], &mut disturbance);
            }
            (Cholesky::new(disturbance, antennas), antennas)
        };
        let whiteners: Vec<_> = moments.sites_of(cluster[0]).map(whitener).collect();
        let site_by_site = |mut vector: &mut [C64], substitute: fn(&Cholesky<Vec<C64>>, &mut [C64])| {
            for (factor, antennas) in &whiteners {
                substitute(factor, vector.split_off_mut(..*antennas).unwrap_or_default());
            }
        };
        let column = |&user: &usize| {
            self.estimates(user, cluster[0]).into_iter().map(move |g| g * self.pilot_power_w[user].sqrt())
        };
        let mut columns: Vec<C64> = sharing.iter().flat_map(column).collect();
        columns.chunks_exact_mut(length).for_each(|column| site_by_site(column, Cholesky::forward));

        let is_tall = length > sharing.len();
        let factor = if is_tall {
            Cholesky::new(dense::identity_plus_gram(&columns, length), sharing.len())
        } else {
            let mut matrix = dense::identity(length, 1.0);
            dense::add_outer_products(&mut matrix, length, &columns);
            Cholesky::new(matrix, length)
        };
        for &user in cluster.iter().filter(|&&user| self.pilot_power_w[user] > 0.0) {
            let (beam, place) = (&mut beams[moments.beam_span(user)], sharing.partition_point(|&other| other < user));
            if is_tall {
                let mut unit = vec![C64::ZERO; sharing.len()];
                unit[place] = C64::ONE;
                factor.solve(&mut unit);
                dense::combine(&columns, &unit, beam);
            } else {
                beam.copy_from_slice(&columns[place * length..][..length]);
                factor.solve(beam);
            }
            site_by_site(beam, Cholesky::backward);
        }
    }

    fn allocate_power(&self, weights: &[f64], beams: &mut [C64]) {
        let moments = self.moments;
        let scale = |beam: &mut [C64], inverse_power: f64| {
            let factor = if inverse_power.is_normal() { inverse_power.sqrt().recip() } else { 0.0 };
            beam.iter_mut().for_each(|weight| *weight *= factor);
        };
        for (user, &weight) in weights.iter().enumerate() {
            let beam = &mut beams[moments.beam_span(user)];
            scale(beam, if weight > 0.0 { energy(beam) } else { 0.0 });
        }
        let mut loads = vec![0.0; moments.sites.len()];
        for link in &moments.links {
            loads[link.site] += energy(&beams[link.span.clone()]) / moments.sites[link.site].max_power_w;
        }
        for user in 0..weights.len() {
            scale(
                &mut beams[moments.beam_span(user)],
                moments.sites_of(user).map(|site| loads[site]).fold(0.0, f64::max),
            );
        }
    }
}

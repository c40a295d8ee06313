//! Users who travel through a scenario's cells, with a path loss that follows and shadowing that is correlated on the way.

use std::f64::consts::LN_10;

use rand::RngExt;
use rand_distr::StandardNormal;
use serde::Serialize;

use super::placement::{Point, is_in_hexagon, spiral, squared_distance};
use super::{Layout, Network, Scenario, Timeline, from_db};
use crate::random::Purpose;
use crate::{Invalid, Key};

/// The gains are worked out after every such step, and their roots are interpolated between.
const STEP_M: f64 = 1.0;
/// The distance over which the shadowing's correlation falls to 1/e, as in the urban macro cell of 3GPP TR 38.901.
const DECORRELATION_M: f64 = 50.0;
/// At the network's edge a user turns by the golden angle, until its next step stays inside.
const TURN_DEG: f64 = 137.508;
const MOST_TURNS: usize = 20;
const LONGEST_WAY_M: f64 = 1e6;

/// The keys of the scenario that say how the gains change on the way.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Motion {
    cells: usize,
    radius_m: f64,
    min_distance_m: f64,
    loss_at_1m_db: f64,
    loss_exponent: f64,
    shadowing_db: f64,
}

impl Motion {
    /// Those of a `scenario`.
    pub fn of(scenario: &Scenario) -> Self {
        let Scenario { cells, radius_m, min_distance_m, loss_at_1m_db, loss_exponent, shadowing_db, .. } = *scenario;
        Self { cells, radius_m, min_distance_m, loss_at_1m_db, loss_exponent, shadowing_db }
    }

    /// L₁ + 10·n·log₁₀ max(d, d_min).
    pub(super) fn loss_db(&self, squared_distance_m2: f64) -> f64 {
        let log_distance = squared_distance_m2.max(self.min_distance_m.powi(2)).ln();
        self.loss_at_1m_db + self.loss_exponent * (5.0 / LN_10) * log_distance
    }

    /// Each key with its value.
    pub fn entries(&self) -> [(&'static str, f64); 6] {
        [
            ("cells", self.cells as f64),
            ("radius_m", self.radius_m),
            ("min_distance_m", self.min_distance_m),
            ("loss_at_1m_db", self.loss_at_1m_db),
            ("loss_exponent", self.loss_exponent),
            ("shadowing_db", self.shadowing_db),
        ]
    }

    pub(super) fn check(&self, layout: &Layout) -> Result<(), Invalid> {
        let in_range = |(key, value)| Scenario::default().set(key, value).map_err(|error| error.within("motion"));
        self.entries().into_iter().try_for_each(in_range)?;
        let way_m = layout.timeline.way_m(layout.timeline.slots);
        Invalid::unless_within("the way that a moving user travels, in m", way_m, 0.0..=LONGEST_WAY_M)?;
        if layout.sites.iter().any(|site| site.covariance.is_some()) {
            return Err(Invalid::new(
                "moving makes no sense with covariances or angular_spread_deg, which hold for the users' first places alone",
            ));
        }
        let sets_out =
            layout.users.iter().all(|user| user.position_m.is_some() && user.heading_deg.is_some_and(f64::is_finite));
        if sets_out && layout.sites.iter().all(|site| site.position_m.is_some()) {
            return Ok(());
        }
        Err(Invalid::new("with `motion`, every site and user needs a position_m, and every user a heading_deg"))
    }
}

impl Timeline {
    /// How far a user travels in so many `slots`.
    fn way_m(&self, slots: usize) -> f64 {
        slots as f64 * self.slot_ms / 1e3 * self.speed_kmh / 3.6
    }
}

/// Where the users are after some steps. They go straight until they reach the edge of the cells.
#[derive(Clone, Debug)]
struct Routes {
    motion: Motion,
    centres: Vec<Point>,
    steps: usize,
    /// Per user, its place and its heading.
    users: Vec<(Point, f64)>,
}

impl Routes {
    fn new(layout: &Layout) -> Option<Self> {
        let (motion, users) = (layout.motion?, layout.users.iter().map(|user| user.position_m.zip(user.heading_deg)));
        Some(Self {
            motion,
            centres: spiral(motion.cells, motion.radius_m),
            steps: 0,
            users: users.collect::<Option<_>>()?,
        })
    }

    fn step(&mut self) {
        let radius_m = self.motion.radius_m;
        let is_inside = |[x, y]: Point| match self.centres[..] {
            [centre] => squared_distance(centre, [x, y]) <= radius_m.powi(2),
            _ => self.centres.iter().any(|centre| is_in_hexagon([x - centre[0], y - centre[1]], radius_m)),
        };
        for user in &mut self.users {
            let ([x, y], heading_deg) = *user;
            let after = |turns: usize| {
                let heading_deg = (heading_deg + TURN_DEG * turns as f64) % 360.0;
                let (sin, cos) = heading_deg.to_radians().sin_cos();
                ([x + STEP_M * cos, y + STEP_M * sin], heading_deg)
            };
            *user = (0..MOST_TURNS).map(after).find(|&(at, _)| is_inside(at)).unwrap_or(*user);
        }
        self.steps += 1;
    }
}

impl Network {
    /// If the users travel: each one's places at so many even `intervals` over the first `slots`, with both ends.
    #[doc(hidden)]
    pub fn routes_m(&self, slots: usize, intervals: usize) -> Option<Vec<Vec<[f64; 2]>>> {
        let (mut routes, way_m) = (Routes::new(self.layout())?, self.timeline().way_m(slots));
        let mut places = vec![Vec::new(); routes.users.len()];
        for interval in 0..=intervals {
            let steps = (way_m / STEP_M * interval as f64 / intervals as f64).round() as usize;
            (routes.steps..steps).for_each(|_| routes.step());
            places.iter_mut().zip(&routes.users).for_each(|(route, (at, _))| route.push(*at));
        }
        Some(places)
    }
}

/// The gains of some sites' links as the users travel. Its memory does not grow with the way.
#[derive(Clone, Debug)]
pub(super) struct Travel {
    /// At the end of the present step.
    routes: Routes,
    sites: Vec<Shadow>,
    /// How much of that step the users have gone.
    share: f64,
}

/// Its lists are per user.
#[derive(Clone, Debug)]
struct Shadow {
    site: usize,
    key: Key,
    shadowing_db: Vec<f64>,
    /// √(α/α(0)) at the two ends of the step.
    roots: [Vec<f64>; 2],
}

impl Travel {
    /// For `sites` with their keys, of a network with every link. `None` unless its users travel.
    pub fn new(network: &Network, sites: impl Iterator<Item = (usize, Key)>) -> Option<Self> {
        let (layout, routes) = (network.layout(), Routes::new(network.layout())?);
        let shadow = |(site, key): (usize, Key)| {
            let (at, gain_db) = (layout.sites[site].position_m?, &layout.sites[site].gain_db);
            let of_user =
                |(db, (user, _)): (&f64, &(Point, f64))| db + routes.motion.loss_db(squared_distance(at, *user));
            let shadowing_db = gain_db.iter().zip(&routes.users).map(of_user).collect();
            Some(Shadow { site, key, shadowing_db, roots: [(); 2].map(|()| vec![1.0; gain_db.len()]) })
        };
        Some(Self { sites: sites.map(shadow).collect::<Option<_>>()?, routes, share: 1.0 })
    }

    /// Moves to any slot. An earlier one costs the whole way again.
    pub fn go_to(&mut self, network: &Network, slot: usize) {
        let steps = network.timeline().way_m(slot) / STEP_M;
        if (steps.ceil() as usize) < self.routes.steps {
            let sites = self.sites.iter().map(|shadow| (shadow.site, shadow.key));
            Self::new(network, sites).into_iter().for_each(|anew| *self = anew);
        }
        (self.routes.steps..steps.ceil() as usize).for_each(|_| self.step(network.layout()));
        self.share = steps + 1.0 - self.routes.steps as f64;
    }

    /// Gudmundson's model: s ← ρ·s + √(1 − ρ²)·σ·x, with ρ = exp(−step/decorrelation) and x standard normal.
    fn step(&mut self, layout: &Layout) {
        self.routes.step();
        let (motion, correlation) = (self.routes.motion, (-STEP_M / DECORRELATION_M).exp());
        let deviation_db = motion.shadowing_db * (1.0 - correlation * correlation).sqrt();
        for Shadow { site, key, shadowing_db, roots } in &mut self.sites {
            let (site, mut rng) = (&layout.sites[*site], key.stream(Purpose::Shadowing, self.routes.steps as u64));
            roots.swap(0, 1);
            for (m, (shadowing_db, root)) in shadowing_db.iter_mut().zip(&mut roots[1]).enumerate() {
                *shadowing_db = correlation * *shadowing_db + deviation_db * rng.sample::<f64, _>(StandardNormal);
                let loss_db =
                    motion.loss_db(squared_distance(site.position_m.unwrap_or_default(), self.routes.users[m].0));
                let gain_db = (*shadowing_db - loss_db).min(layout.gain_ceiling_db(site));
                // A link with no path stays so.
                *root = if site.gain_db[m].is_finite() { from_db((gain_db - site.gain_db[m]) / 2.0) } else { 1.0 };
            }
        }
    }

    /// √(α/α(0)) from the site in this `place` to a `user`.
    pub fn root(&self, place: usize, user: usize) -> f64 {
        let [before, after] = &self.sites[place].roots;
        before[user] + self.share * (after[user] - before[user])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A metre a slot.
    fn network(cells: usize, users: usize) -> Network {
        let scenario =
            Scenario { moving: 1, slots: 5_000, slot_ms: 100.0, speed_kmh: 36.0, cells, users, ..Scenario::default() };
        scenario.draw(3).unwrap().network().clone()
    }

    #[test]
    fn users_keep_their_speed_and_stay_in_the_cells() {
        for (cells, reach_m) in [(1, 500.0), (7, 500.0 * 7_f64.sqrt())] {
            for route in network(cells, 5).routes_m(5_000, 5_000).unwrap() {
                assert!(route.windows(2).all(|step| (squared_distance(step[0], step[1]) - 1.0).abs() < 1e-9));
                assert!(route.iter().all(|at| at[0].hypot(at[1]) <= reach_m));
            }
        }
    }

    #[test]
    fn shadowing_keeps_its_deviation_and_forgets_itself_over_50_m() {
        let network = network(1, 200);
        let mut travel = Travel::new(&network, (0..26).map(|k| (k, Key(k as u64)))).unwrap();
        let routes = network.routes_m(200, 200).unwrap();
        let mut shadowing_db = |slot: usize| {
            travel.go_to(&network, slot);
            let of_link = |k: usize, m: usize| {
                let (site, motion) = (&network.sites()[k], network.layout().motion.unwrap());
                let loss_db = motion.loss_db(squared_distance(site.position_m.unwrap(), routes[m][slot]));
                site.gain_db[m] + 20.0 * travel.root(k, m).log10() + loss_db
            };
            Vec::from_iter((0..26 * 200).map(|link| of_link(link / 200, link % 200)))
        };
        let [first, later, last, again] = [0, 50, 200, 50].map(&mut shadowing_db);
        let product = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>() / 64.0 / a.len() as f64;
        assert!((product(&last, &last) - 1.0).abs() < 0.06 && (product(&first, &later) - (-1_f64).exp()).abs() < 0.05);
        assert_eq!(later, again);
    }
}

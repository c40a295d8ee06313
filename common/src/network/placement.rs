//! Where sites and users stand, the gains between them, and who serves whom.

use std::ops::Range;

use rand::RngExt;
use rand_distr::{Distribution, StandardNormal, UnitCircle};

use super::reach::Reach;
use super::{Motion, Scattering, Scenario, Site, SiteKind, User, from_db, limits, pools};
use crate::Invalid;
use crate::random::{Purpose, Stream, stream};

pub(super) type Point = [f64; 2];

const SQRT_3: f64 = 1.732_050_807_568_877_2;

/// Where the sites and users of a scenario stand: the RRHs of every cell, then the MBSs; and the users, cell after cell.
#[derive(Debug)]
pub(super) struct Terrain {
    scenario: Scenario,
    seed: u64,
    sites_at: Vec<Point>,
    users_at: Vec<Point>,
    reach: Reach,
}

impl Terrain {
    pub fn new(scenario: &Scenario, seed: u64) -> Result<Self, Invalid> {
        let reach = Reach::new(scenario);
        let cells = (0..scenario.cells).map(|cell| reach.near(cell).iter().map(Range::len).sum::<usize>());
        let heard = cells.max().unwrap_or(0) * scenario.users * scenario.user_antennas;
        Invalid::unless_within("user antennas within reach of one site", heard, limits::USERS)?;
        let centres = spiral(scenario.cells, scenario.radius_m);
        let (mut users_at, mut sites_at) = (Vec::new(), Vec::new());
        for (cell, &centre) in (0..).zip(&centres) {
            // Separate streams keep the RRHs in place when only the number of users changes.
            let mut rng = stream(seed, Purpose::Placement, 2 * cell);
            users_at.extend((0..scenario.users).map(|_| scatter(scenario, centre, 0.0, &mut rng)));
            let mut rng = stream(seed, Purpose::Placement, 2 * cell + 1);
            sites_at.extend((0..scenario.rrhs).map(|_| scatter(scenario, centre, scenario.inner_radius_m, &mut rng)));
        }
        sites_at.extend(centres);
        Ok(Self { scenario: *scenario, seed, sites_at, users_at, reach })
    }

    fn cell_of(&self, site: usize) -> usize {
        let Scenario { cells, rrhs, .. } = self.scenario;
        site.checked_sub(cells * rrhs).unwrap_or_else(|| site / rrhs)
    }

    /// The users within reach of `site`, ascending.
    pub fn near(&self, site: usize) -> impl Iterator<Item = Range<usize>> {
        let users = self.scenario.users;
        self.reach.near(self.cell_of(site)).iter().map(move |cells| cells.start * users..cells.end * users)
    }

    /// The mean power that each of so many `users` gets from beyond its reach, where the sites send `power_w`.
    pub fn far_at_users_w(&self, users: usize, power_w: impl Iterator<Item = (usize, f64)>) -> Vec<f64> {
        let mut by_cell = vec![0.0; self.scenario.cells];
        power_w.for_each(|(site, power_w)| by_cell[self.cell_of(site)] += power_w);
        let far_w = self.reach.far_field_w(&by_cell);
        far_w.iter().flat_map(|&far_w| std::iter::repeat_n(far_w, users / self.scenario.cells)).collect()
    }

    /// The same at each site, where the users send.
    pub fn far_at_sites_w(&self, power_w: &[f64]) -> Vec<f64> {
        let by_cell = Vec::from_iter(power_w.chunks(self.scenario.users).map(|of_cell| of_cell.iter().sum()));
        let far_w = self.reach.far_field_w(&by_cell);
        (0..self.sites_at.len()).map(|site| far_w[self.cell_of(site)]).collect()
    }

    /// The gains from `site` to some ascending `users`, in a network too large to store. Each site has a stream of its
    /// own, in which each block of users has its own place. So a gain does not depend on which others are drawn.
    pub fn drawn_gain_db(&self, site: usize, users: impl Iterator<Item = usize>) -> Vec<f64> {
        /// The length of the first block is part of every stored result.
        const FIRST_BLOCK_USERS: usize = 10_000;
        const BLOCK_USERS: usize = 16;
        let (mut rng, mut next) = (stream(self.seed, Purpose::Shadowing, 1 + site as u64), 0);
        let to_user = |m: usize| {
            let first = m / BLOCK_USERS * BLOCK_USERS;
            if first >= FIRST_BLOCK_USERS && next <= first {
                rng.set_word_pos((first as u128) << 32);
                next = first;
            }
            (std::mem::replace(&mut next, m + 1)..m).for_each(|_| _ = rng.sample::<f64, _>(StandardNormal));
            gain_db(&self.scenario, squared_distance(self.sites_at[site], self.users_at[m]), &mut rng)
        };
        users.map(to_user).collect()
    }

    fn gain_db(&self, site: usize, rng: &mut Stream) -> Vec<f64> {
        let to_user = |&user: &Point| gain_db(&self.scenario, squared_distance(self.sites_at[site], user), rng);
        self.users_at.iter().map(to_user).collect()
    }

    /// The sites, with their gains if those are `stored`, and the users with their clusters.
    pub fn place(&self, stored: bool) -> (Vec<Site>, Vec<User>) {
        let (Self { scenario, sites_at, users_at, .. }, mut rng) = (self, stream(self.seed, Purpose::Shadowing, 0));
        let (rrhs_at, centres) = sites_at.split_at(scenario.cells * scenario.rrhs);
        let pool_of = pools::of_cells(centres, scenario.cells_per_pool);
        let site = |k: usize| {
            let gain_db = if stored { self.gain_db(k, &mut rng) } else { Vec::new() };
            let site = if k < rrhs_at.len() {
                let rrh = Site::new(SiteKind::Rrh, scenario.rrh_antennas, scenario.rrh_power_dbm, gain_db);
                Site { pool: pool_of[k / scenario.rrhs], ..rrh }
            } else {
                Site::new(SiteKind::Mbs, scenario.mbs_antennas, scenario.mbs_power_dbm, gain_db)
            };
            Site { position_m: Some(sites_at[k]), ..site }
        };
        let mut sites: Vec<Site> = (0..sites_at.len()).map(site).collect();
        if scenario.angular_spread_deg > 0.0 {
            let (rrhs, mbss) = sites.split_at_mut(rrhs_at.len());
            correlate(rrhs, rrhs_at, users_at, scenario.angular_spread_deg);
            correlate(mbss, centres, users_at, scenario.angular_spread_deg);
        }

        let mut users: Vec<User> = users_at
            .iter()
            .map(|&at| User { position_m: Some(at), antennas: scenario.user_antennas, ..User::new(vec![]) })
            .collect();
        if scenario.moving > 0 {
            let mut rng = stream(self.seed, Purpose::Heading, 0);
            users.iter_mut().for_each(|user| user.heading_deg = Some(rng.random_range(0.0..360.0)));
        }
        self.cover(&sites[..rrhs_at.len()], &mut users);
        let mut strongest = vec![(f64::NEG_INFINITY, 0); users.len()];
        for (k, site) in sites.iter().enumerate().skip(rrhs_at.len()) {
            let heard = if stored { Vec::from_iter(0..users.len()) } else { self.near(k).flatten().collect() };
            let gain_db = if stored { &site.gain_db } else { &self.drawn_gain_db(k, heard.iter().copied()) };
            for (m, &db) in heard.into_iter().zip(gain_db) {
                if db >= strongest[m].0 {
                    strongest[m] = (db, k);
                }
            }
        }
        for (user, (_, mbs)) in users.iter_mut().zip(strongest).filter(|(user, _)| user.serving.is_empty()) {
            user.serving.push(mbs);
        }
        (sites, users)
    }

    /// Each RRH serves the nearest users that it covers, of those whose nearest RRH is in its pool.
    fn cover(&self, rrhs: &[Site], users: &mut [User]) {
        let covered = |k: usize| {
            let distances =
                self.near(k).flatten().map(move |m| (squared_distance(self.sites_at[k], self.users_at[m]), m));
            distances.filter(|&(squared, _)| squared <= self.scenario.cover_m.powi(2))
        };
        let mut nearest = vec![(f64::INFINITY, 0); users.len()];
        for (k, rrh) in rrhs.iter().enumerate().filter(|_| self.scenario.cells_per_pool > 0) {
            for (squared, m) in covered(k) {
                if squared < nearest[m].0 {
                    nearest[m] = (squared, rrh.pool);
                }
            }
        }
        let mut near = Vec::new();
        for (k, rrh) in rrhs.iter().enumerate() {
            near.clear();
            near.extend(covered(k).filter(|&(_, m)| nearest[m].1 == rrh.pool));
            near.sort_by(|a: &(f64, usize), b| a.0.total_cmp(&b.0));
            near.iter().take(self.scenario.users_per_rrh).for_each(|&(_, m)| users[m].serving.push(k));
        }
    }
}

/// Gives `sites` of one size the covariances of local scattering. Each is a line of antennas along the y axis.
fn correlate(sites: &mut [Site], sites_at: &[Point], users_at: &[Point], spread_deg: f64) {
    const SPACING_WAVELENGTHS: f64 = 0.5;
    /// Of a site above its users. It sets the elevation, and not the path loss.
    const HEIGHT_M: f64 = 10.0;
    let Some(antennas) = sites.first().map(|site| site.antennas) else { return };
    let scattering = Scattering::new(antennas, SPACING_WAVELENGTHS, [spread_deg.to_radians(); 2]);
    let angles = |at: Point, user: Point| {
        [(user[1] - at[1]).atan2(user[0] - at[0]), HEIGHT_M.atan2(squared_distance(at, user).sqrt())]
    };
    // So many sites fill the lanes of a vector, however few the users are.
    for (sites, sites_at) in sites.chunks_mut(8).zip(sites_at.chunks(8)) {
        let links = sites_at.iter().flat_map(|&at| users_at.iter().map(move |&user| angles(at, user)));
        let matrices = scattering.matrices(&Vec::from_iter(links));
        let mut matrices = matrices.chunks_exact(antennas * antennas);
        for site in sites {
            let mut scaled = Vec::with_capacity(users_at.len() * antennas * antennas);
            for (gain, matrix) in site.gain_db.iter().map(|&db| from_db(db)).zip(&mut matrices) {
                scaled.extend(matrix.iter().map(|entry| entry * gain));
            }
            site.covariance = Some(scaled);
        }
    }
}

/// α = σ·x less the path loss, in dB, with x standard normal.
fn gain_db(scenario: &Scenario, squared_distance_m2: f64, rng: &mut Stream) -> f64 {
    let loss_db = Motion::of(scenario).loss_db(squared_distance_m2);
    let gain_db = scenario.shadowing_db * rng.sample::<f64, _>(StandardNormal) - loss_db;
    if gain_db < *limits::GAIN_DB.start() { f64::NEG_INFINITY } else { gain_db }
}

/// A point at least `inner_m` from `centre`, uniform by area: in the disc of a lone cell, or else in the hexagon.
fn scatter(scenario: &Scenario, centre: Point, inner_m: f64, rng: &mut Stream) -> Point {
    let outer_m = scenario.radius_m;
    loop {
        let radius_m = (inner_m.powi(2) + rng.random::<f64>() * (outer_m.powi(2) - inner_m.powi(2))).sqrt();
        let direction: Point = UnitCircle.sample(rng);
        let [x, y] = direction.map(|component| component * radius_m);
        if scenario.cells == 1 || is_in_hexagon([x, y], outer_m) {
            return [centre[0] + x, centre[1] + y];
        }
    }
}

/// For a point that is measured from the centre.
pub(super) fn is_in_hexagon([x, y]: Point, radius_m: f64) -> bool {
    (2.0 * x.abs()).max(x.abs() + SQRT_3 * y.abs()) <= SQRT_3 * radius_m
}

/// The axial coordinates of `cells` hexagons: the origin, then ring after ring, anticlockwise.
pub(super) fn axial_spiral(cells: usize) -> Vec<[i32; 2]> {
    const SIDES: [(i32, i32); 6] = [(-1, 1), (-1, 0), (0, -1), (1, -1), (1, 0), (0, 1)];
    let ring = |ring: i32| {
        let moves = SIDES.into_iter().flat_map(move |side| std::iter::repeat_n(side, ring as usize));
        moves.scan([ring, 0], |at, (dq, dr)| Some(std::mem::replace(at, [at[0] + dq, at[1] + dr])))
    };
    std::iter::once([0, 0]).chain((1..).flat_map(ring)).take(cells).collect()
}

/// That of the hexagon at these axial coordinates. Neighbours are √3·radius apart.
pub(super) fn centre([q, r]: [i32; 2], radius_m: f64) -> Point {
    [SQRT_3 * radius_m * (f64::from(q) + f64::from(r) / 2.0), 1.5 * radius_m * f64::from(r)]
}

/// The centres of `cells` hexagons.
pub(super) fn spiral(cells: usize, radius_m: f64) -> Vec<Point> {
    axial_spiral(cells).into_iter().map(|at| centre(at, radius_m)).collect()
}

pub(super) fn squared_distance(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)
}

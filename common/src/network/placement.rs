//! Where sites and users stand, the gains between them, and who serves whom.

use std::f64::consts::LN_10;

use rand::RngExt;
use rand_distr::{Distribution, StandardNormal, UnitCircle};

use super::{Scattering, Scenario, Site, SiteKind, User, from_db, limits};
use crate::random::{Purpose, Stream, stream};

type Point = [f64; 2];

const SQRT_3: f64 = 1.732_050_807_568_877_2;

/// The RRHs of every cell, then the MBSs; and the users, cell after cell.
pub(super) fn place(scenario: &Scenario, seed: u64) -> (Vec<Site>, Vec<User>) {
    let centres = spiral(scenario.cells, scenario.radius_m);
    let (mut users_at, mut rrhs_at) = (Vec::new(), Vec::new());
    for (cell, &centre) in (0..).zip(&centres) {
        // Separate streams keep the RRHs in place when only the number of users changes.
        let mut rng = stream(seed, Purpose::Placement, 2 * cell);
        users_at.extend((0..scenario.users).map(|_| scatter(scenario, centre, 0.0, &mut rng)));
        let mut rng = stream(seed, Purpose::Placement, 2 * cell + 1);
        rrhs_at.extend((0..scenario.rrhs).map(|_| scatter(scenario, centre, scenario.inner_radius_m, &mut rng)));
    }

    let mut rng = stream(seed, Purpose::Shadowing, 0);
    let rrhs = rrhs_at.iter().map(|&at| (at, SiteKind::Rrh, scenario.rrh_antennas, scenario.rrh_power_dbm));
    let mbss = centres.iter().map(|&at| (at, SiteKind::Mbs, scenario.mbs_antennas, scenario.mbs_power_dbm));
    let mut sites: Vec<Site> = (rrhs.chain(mbss))
        .map(|(at, kind, antennas, max_power_dbm)| {
            let gain_db =
                users_at.iter().map(|&user| gain_db(scenario, squared_distance(at, user), &mut rng)).collect();
            Site { position_m: Some(at), ..Site::new(kind, antennas, max_power_dbm, gain_db) }
        })
        .collect();
    if scenario.angular_spread_deg > 0.0 {
        let (rrhs, mbss) = sites.split_at_mut(rrhs_at.len());
        correlate(rrhs, &rrhs_at, &users_at, scenario.angular_spread_deg);
        correlate(mbss, &centres, &users_at, scenario.angular_spread_deg);
    }

    let mut users: Vec<User> = users_at.iter().map(|&at| User { position_m: Some(at), ..User::new(vec![]) }).collect();
    let mut near = Vec::new();
    for (k, &rrh) in rrhs_at.iter().enumerate() {
        near.clear();
        let distances = users_at.iter().map(|&user| squared_distance(rrh, user)).zip(0..);
        near.extend(distances.filter(|&(squared, _)| squared <= scenario.cover_m.powi(2)));
        near.sort_by(|a: &(f64, usize), b| a.0.total_cmp(&b.0));
        near.iter().take(scenario.users_per_rrh).for_each(|&(_, m)| users[m].serving.push(k));
    }
    for (m, user) in users.iter_mut().enumerate().filter(|(_, user)| user.serving.is_empty()) {
        let by_gain = |&a: &usize, &b: &usize| sites[a].gain_db[m].total_cmp(&sites[b].gain_db[m]);
        user.serving.extend((rrhs_at.len()..sites.len()).max_by(by_gain));
    }
    (sites, users)
}

/// Gives `sites` of one size the covariances of local scattering. Each is a line of antennas along the y axis.
fn correlate(sites: &mut [Site], sites_at: &[Point], users_at: &[Point], spread_deg: f64) {
    const SPACING_WAVELENGTHS: f64 = 0.5;
    /// Of a site above its users. It sets the elevation, and not the path loss.
    const HEIGHT_M: f64 = 10.0;
    let Some(antennas) = sites.first().map(|site| site.antennas) else { return };
    let scattering = Scattering::new(antennas, SPACING_WAVELENGTHS, [spread_deg.to_radians(); 2]);
    for (site, &at) in sites.iter_mut().zip(sites_at) {
        let of_user = |(&user, &gain_db): (&Point, &f64)| {
            let (azimuth, gain) = ((user[1] - at[1]).atan2(user[0] - at[0]), from_db(gain_db));
            let matrix = scattering.matrix(azimuth, HEIGHT_M.atan2(squared_distance(at, user).sqrt()));
            matrix.into_iter().map(move |entry| entry * gain)
        };
        site.covariance = Some(users_at.iter().zip(&site.gain_db).flat_map(of_user).collect());
    }
}

/// α = −(L₁ + 10·n·log₁₀ max(d, d_min)) + σ·x in dB, with x standard normal.
fn gain_db(scenario: &Scenario, squared_distance_m2: f64, rng: &mut Stream) -> f64 {
    let log_distance = squared_distance_m2.max(scenario.min_distance_m.powi(2)).ln();
    let loss_db = scenario.loss_at_1m_db + scenario.loss_exponent * (5.0 / LN_10) * log_distance;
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
        if scenario.cells == 1 || (2.0 * x.abs()).max(x.abs() + SQRT_3 * y.abs()) <= SQRT_3 * outer_m {
            return [centre[0] + x, centre[1] + y];
        }
    }
}

/// The centres of `cells` hexagons, √3·radius apart: the origin, then ring after ring, anticlockwise.
fn spiral(cells: usize, radius_m: f64) -> Vec<Point> {
    const SIDES: [(i32, i32); 6] = [(-1, 1), (-1, 0), (0, -1), (1, -1), (1, 0), (0, 1)];
    let ring = |ring: i32| {
        let moves = SIDES.into_iter().flat_map(move |side| std::iter::repeat_n(side, ring as usize));
        moves.scan((ring, 0), |at, (dq, dr)| Some(std::mem::replace(at, (at.0 + dq, at.1 + dr))))
    };
    let axial = std::iter::once((0, 0)).chain((1..).flat_map(ring)).take(cells);
    axial
        .map(|(q, r)| [SQRT_3 * radius_m * (f64::from(q) + f64::from(r) / 2.0), 1.5 * radius_m * f64::from(r)])
        .collect()
}

fn squared_distance(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)
}

//! The links' covariances: from a variable, or estimated from the channels that are not taken.

use hcran_common::network::limits;
use hcran_common::{C64, Invalid};

use super::axes::{Axes, Axis};
use super::channels::{Channels, Convention};
use super::samples::Samples;
use super::source::{Found, FoundSite, Reading};
use super::view::View;
use super::{Covariance, cell_free, positions};
use crate::arrays::{Array, ArrayFile, Taken};

/// Fading alone leaves the median link about 2.5 dB from its gain, even on one antenna.
pub(super) const LARGEST_MISMATCH_DB: f64 = 10.0;
/// The least share of αI in an estimate. The samples of one band are too alike for their own count to tell how much it needs.
const LEAST_SHRINKAGE: f64 = 0.02;

/// Sites that have only covariances. Their fading is drawn from the seed.
pub(super) fn read(file: &ArrayFile, taken: &Taken, layout: &Axes, reading: Reading<'_>) -> Result<Found, Invalid> {
    let (view, request, mut found) =
        (View::fit(layout, &taken.array, file.is_matlab())?, reading.request, Found::default());
    let (antennas, users) = (view.length(Axis::Antenna), request.chosen_users(view.length(Axis::User))?);
    if antennas != view.length(Axis::OtherAntenna) {
        return Err(Invalid::field("shape", format_args!("[{view}]"), "square matrices"));
    }
    Invalid::unless_within("antennas per site", antennas, limits::ANTENNAS)?;
    limits::check_size(users.len(), 1, view.length(Axis::Site), view.length(Axis::Site) * antennas)?;
    let convention = Convention::new(layout, request, &mut found)?;
    for matrices in matrices(&taken.array, &view, &users, convention) {
        let gain_db = gains_db(&matrices, antennas).collect();
        found.sites.push(FoundSite { covariance: Some(matrices), ..FoundSite::new(reading.kind, antennas, gain_db) });
    }
    found.users = view.length(Axis::User);
    found.notes.push(format!(
        "covariances as [{view}]; {}; fading drawn from seed {}",
        convention.words(),
        request.seed
    ));
    if layout.is_over_noise() {
        cell_free::apply(file, &taken.name, &users, reading, &mut found)?;
    }
    positions::apply(file, &taken.name, &users, &mut found);
    Ok(found)
}

/// Gives the sites in `found` the covariances of the variable that is asked for, or that the layout implies.
pub(super) fn from_variable(
    channels: &Channels<'_>,
    users: &[usize],
    convention: Convention,
    found: &mut Found,
) -> Result<(), Invalid> {
    use Axis::{Antenna, OtherAntenna, Site, User};
    const ORDERS: [&[Axis]; 6] = [
        &[Antenna, OtherAntenna, Site, User],
        &[Site, User, Antenna, OtherAntenna],
        &[Antenna, OtherAntenna, User, Site],
        &[User, Site, Antenna, OtherAntenna],
        &[Antenna, OtherAntenna, User],
        &[User, Antenna, OtherAntenna],
    ];
    let Channels { file, view, taken, .. } = channels;
    let (name, array) = match &channels.reading.request.covariance {
        Some(Covariance::Variable(name)) => file.beside(&taken.name, &[name]).ok_or_else(|| {
            Invalid::field("‹covariance›", format_args!("`{name}`"), "estimate, none, or a variable of this file")
        })?,
        None if channels.layout.is_over_noise() => match file.beside(&taken.name, &["R"]) {
            Some(found) => found,
            None => return Ok(()),
        },
        _ => return Ok(()),
    };
    let (array, n) = (array?, view.length(Antenna));
    let length = |axis: Axis| view.length(if axis == OtherAntenna { Antenna } else { axis });
    let orders = ORDERS.iter().filter(|order| order.contains(&Site) || length(Site) == 1);
    let readings = orders.filter_map(|order| View::matching(order, &array, file.is_matlab(), length)).map(|view| {
        let sites = matrices(&array, &view, users, convention);
        let is_hermitian = sites.iter().flat_map(|site| site.chunks_exact(n * n)).all(|matrix| {
            (0..n).all(|i| (matrix[i] - matrix[i * n].conj()).norm() <= 1e-3 * (matrix[0] + matrix[i * n + i]).norm())
        });
        (is_hermitian, mismatch_db(sites.iter().flat_map(|site| gains_db(site, n)), &found.sites), view, sites)
    });
    // Where lengths are equal, the data say which order it is.
    let best = readings.min_by(|a, b| b.0.cmp(&a.0).then(a.1.total_cmp(&b.1)));
    let leave_out = "‹covariance› none leaves it out";
    let (_, mismatch_db, order, sites) = best.ok_or_else(|| {
        let (sites, users) = (length(Site), length(User));
        let expected = format_args!(
            "[{n}, {n}, site {sites}, user {users}] or [site {sites}, user {users}, {n}, {n}]; {leave_out}"
        );
        Invalid::field(format_args!("covariances `{name}`"), format_args!("{:?}", array.shape()), expected)
    })?;
    if mismatch_db > LARGEST_MISMATCH_DB {
        return Err(Invalid::new(format_args!(
            "the covariances `{name}` are typically {mismatch_db:.0} dB away from their links' gains. The trace of each must be \
             N times its gain; {leave_out}"
        )));
    }
    // A file's own gains stay, so that a matrix that disagrees with its gain is refused.
    let has_gains = channels.layout.is_over_noise() && file.beside(&taken.name, &["gainOverNoisedB"]).is_some();
    for (site, matrices) in found.sites.iter_mut().zip(sites) {
        if !has_gains {
            site.gain_db = gains_db(&matrices, n).collect();
        }
        site.covariance = Some(matrices);
    }
    found.notes.push(format!("covariances from `{name}` as [{order}]"));
    found.used.push("covariance");
    Ok(())
}

/// R = (1 − ρ)·S + ρ·αI, where S is the mean of hhᴴ over the n `slices` and α = tr S / N. The share ρ is the
/// oracle-approximating shrinkage of n independent samples, (tr²S − tr S²/N) / ((n − 1/N)(tr S² − tr²S/N)).
pub(super) fn estimate(
    samples: &Samples,
    slices: &[usize],
    convention: Convention,
    found: &mut Found,
) -> Result<(), Invalid> {
    if slices.is_empty() {
        return Err(Invalid::new(
            "‹covariance› estimate needs subcarriers or realisations that are not taken, since an estimate from the channels \
             themselves would give them away",
        ));
    }
    let (n, count) = (samples.antennas, (slices.len() * samples.user_antennas) as f64);
    Invalid::unless_within("entries of the covariances", samples.sites * samples.users * n * n, 0..=limits::GAINS)?;
    let of_link = |vectors| {
        let mut mean = vec![C64::ZERO; n * n];
        for h in vectors {
            let h: &[C64] = h;
            mean.iter_mut().enumerate().for_each(|(at, entry)| *entry += h[at / n] * h[at % n].conj() / count);
        }
        let trace: f64 = mean.iter().step_by(n + 1).map(|entry| entry.re).sum();
        let (purity, share) = (mean.iter().map(|entry| (entry / trace).norm_sqr()).sum::<f64>(), 1.0 / n as f64);
        let shrinkage = (1.0 - purity * share) / ((count - share) * (purity - share));
        let shrinkage = if (0.0..1.0).contains(&shrinkage) { shrinkage.max(LEAST_SHRINKAGE) } else { 1.0 };
        let identity = move |at: usize| if at.is_multiple_of(n + 1) { trace * share } else { 0.0 };
        mean.into_iter()
            .enumerate()
            .map(move |(at, entry)| convention.covariance(entry * (1.0 - shrinkage) + shrinkage * identity(at)))
    };
    let mut links = samples.vectors(slices);
    for site in &mut found.sites {
        let matrices: Vec<C64> = links.by_ref().take(samples.users).flat_map(of_link).collect();
        (site.gain_db, site.covariance) = (gains_db(&matrices, n).collect(), Some(matrices));
    }
    found.notes.push(format!(
        "covariances and gains estimated from the {} subcarriers and realisations that are not taken",
        slices.len()
    ));
    found.used.push("covariance");
    Ok(())
}

/// Per site, `[user][antenna][antenna]`.
fn matrices(array: &Array, view: &View, users: &[usize], convention: Convention) -> Vec<Vec<C64>> {
    let n = view.length(Axis::Antenna);
    let entry = |k: usize, m: usize, at: usize| {
        let offset =
            view.offset(&[(Axis::Site, k), (Axis::User, m), (Axis::Antenna, at / n), (Axis::OtherAntenna, at % n)]);
        convention.covariance(array.values[offset])
    };
    let of_site = |k: usize| users.iter().flat_map(|&m| (0..n * n).map(move |at| entry(k, m, at))).collect();
    (0..view.length(Axis::Site)).map(of_site).collect()
}

/// tr R / N of each matrix. What is no covariance gets a gain here, and is refused by name later.
fn gains_db(matrices: &[C64], n: usize) -> impl Iterator<Item = f64> {
    let trace = move |matrix: &[C64]| matrix.iter().step_by(n + 1).map(|entry| entry.re).sum::<f64>();
    matrices.chunks_exact(n * n).map(move |matrix| 10.0 * (trace(matrix).max(0.0) / n as f64).log10())
}

/// The median distance between `gains_db`, link after link, and those that the `sites` have.
pub(super) fn mismatch_db(gains_db: impl Iterator<Item = f64>, sites: &[FoundSite]) -> f64 {
    let distances = gains_db.zip(sites.iter().flat_map(|site| &site.gain_db)).map(|(a, b)| (a - b).abs());
    let mut distances = Vec::from_iter(distances.filter(|distance| !distance.is_nan()));
    distances.sort_by(f64::total_cmp);
    distances.get(distances.len() / 2).copied().unwrap_or(0.0)
}

//! MMSE estimates of channels that have a covariance.

use super::{Doubt, Errors, errors_under, pilot_powers_w};
use crate::beamforming::inner;
use crate::dense::{self, Cholesky};
use crate::network::{Network, from_db};
use crate::pilots::Plan;
use crate::{C64, Csi};

/// Given its observation z, a site's channel to user m is CN(Wₘ·z_πₘ, Cₘ). With Ψ′ = N₀I + Σ pR over the other users on
/// the pilot, and Ψ = Ψ′ + pₘRₘ:
///
/// Wₘ = √pₘ·RₘΨ⁻¹ in 1/√W, and Cₘ = RₘΨ⁻¹Ψ′, a power gain. All are N × N.
///
/// A row with an error e is g·y + noise + a blur that has the covariance of y, where y is the pilot without noise and
/// g = 1 − e/P. Divided by g it is an observation as above, whose Ψ′ has the blur too.
pub struct Mmse {
    antennas: usize,
    pilot_of: Vec<Option<usize>>,
    laws: Laws,
}

enum Laws {
    /// W = sI and C = δI.
    Isotropic(Errors),
    /// The columns of each user's W, and of a root of its C.
    Correlated { filters: Vec<C64>, error_roots: Vec<C64> },
}

impl Mmse {
    /// It serves any site, with covariances or without, and the users that are `wanted`.
    pub(crate) fn new(
        network: &Network,
        plan: &Plan,
        csi: Csi,
        (site, doubts): (usize, &[Doubt]),
        wanted: &dyn Fn(usize) -> bool,
    ) -> Self {
        let (n, users, pilot_of) = (network.sites()[site].antennas, network.users().len(), plan.of_user().to_vec());
        if csi != Csi::Estimated || !network.has_covariances(site) {
            let errors = errors_under(csi, network, plan, site, doubts).by_user(network, site, || vec![0.0; users]);
            return Self { antennas: n, pilot_of, laws: Laws::Isotropic(errors) };
        }
        let (powers_w, covariance) = (network.pilot_power_w(), |m: usize| network.covariance(site, m));
        let add = |sum: &mut [C64], weight: f64, term: &[C64]| {
            sum.iter_mut().zip(term).for_each(|(sum, x)| *sum += x * weight)
        };
        let powers = if doubts.is_empty() { Vec::new() } else { pilot_powers_w(network, plan, csi, site) };
        let fresh = (1.0, 0.0, network.pilot_noise_w(site, plan.pilots()));
        let blur_of =
            |m: usize| match pilot_of[m].filter(|&pilot| powers.get(pilot).is_some_and(|&power_w| power_w > 0.0)) {
                Some(pilot) => blur(doubts[pilot], powers[pilot]),
                None => fresh,
            };
        // Ψ′ is the users before m plus the users after it. Taking m from the total would cancel.
        let size = |m: usize| if wanted(m) { n } else { 0 };
        let mut others: Vec<_> = (0..users).map(|m| dense::identity(size(m), blur_of(m).2)).collect();
        for order in [Vec::from_iter(0..users), (0..users).rev().collect()] {
            let mut received = vec![C64::ZERO; plan.pilots() * n * n];
            for (m, pilot) in order.into_iter().filter_map(|m| Some((m, pilot_of[m]?))) {
                let received = &mut received[pilot * n * n..][..n * n];
                add(&mut others[m], 1.0 + blur_of(m).1, received);
                add(received, powers_w[m], &covariance(m));
            }
        }
        let [mut filters, mut error_roots] = [0; 2].map(|_| vec![C64::ZERO; users * n * n]);
        for (m, mut others) in others.into_iter().enumerate().filter(|(m, _)| wanted(*m)) {
            let (covariance, (gain, blur, _)) = (covariance(m), blur_of(m));
            add(&mut others, blur * powers_w[m], &covariance);
            let mut total = others.clone();
            add(&mut total, powers_w[m], &covariance);
            let filter = filter(&covariance, total, powers_w[m], n);
            filters[m * n * n..].iter_mut().zip(filter).for_each(|(to, entry)| *to = entry / gain);
            error_roots[m * n * n..][..n * n].copy_from_slice(&error_root(&covariance, others, powers_w[m], n));
        }
        Self { antennas: n, pilot_of, laws: Laws::Correlated { filters, error_roots } }
    }

    /// [`new`](Self::new) takes a channel with no link to be 0. Here it is unknown, as it truly is, so C = R.
    pub fn of_all_links(network: &Network, plan: &Plan, csi: Csi, site: usize, doubts: &[Doubt]) -> Self {
        let (mut estimator, n) =
            (Self::new(network, plan, csi, (site, doubts), &|_| true), network.sites()[site].antennas);
        let gain_db = network.whole_gain_db(site);
        for m in (0..network.users().len()).filter(|&m| network.link_of(site, m).is_none()) {
            match &mut estimator.laws {
                Laws::Isotropic(errors) => errors.variance[m] = from_db(gain_db[m]),
                Laws::Correlated { error_roots, .. } => {
                    let covariance = network.stored().unwrap_or(network).covariance(site, m);
                    error_roots[m * n * n..][..n * n].copy_from_slice(&dense::root(&covariance, n));
                }
            }
        }
        estimator
    }

    /// Writes ĥ of `user`, from what the site has `observed`.
    pub fn estimate(&self, user: usize, observed: &[C64], estimate: &mut [C64]) {
        let n = self.antennas;
        let received = self.pilot_of[user].map_or(&[][..], |pilot| &observed[pilot * n..][..n]);
        match &self.laws {
            Laws::Correlated { filters, .. } => dense::combine(&filters[user * n * n..][..n * n], received, estimate),
            Laws::Isotropic(errors) => dense::combine(received, &[errors.scale[user].into()], estimate),
        }
    }

    /// ĥ as `[user][antenna]`.
    pub fn estimates(&self, observed: &[C64]) -> Vec<C64> {
        let mut estimates = vec![C64::ZERO; self.pilot_of.len() * self.antennas];
        estimates.chunks_exact_mut(self.antennas).enumerate().for_each(|(m, h)| self.estimate(m, observed, h));
        estimates
    }

    /// Lᴴw for an L with LLᴴ = C, so that its energy is the mean power that w sends through the error.
    #[inline(always)]
    pub(crate) fn through_error(&self, user: usize, weights: &[C64]) -> impl Iterator<Item = C64> {
        let n = self.antennas;
        (0..n).map(move |i| match &self.laws {
            Laws::Correlated { error_roots, .. } => inner(&error_roots[(user * n + i) * n..][..n], weights),
            Laws::Isotropic(errors) => weights[i] * errors.variance[user].sqrt(),
        })
    }

    /// C.
    pub fn error(&self, user: usize) -> Vec<C64> {
        let n = self.antennas;
        match &self.laws {
            Laws::Correlated { error_roots, .. } => dense::square(&error_roots[user * n * n..][..n * n], n),
            Laws::Isotropic(errors) => dense::identity(n, errors.variance[user]),
        }
    }

    /// tr C / N.
    pub fn error_variance(&self, user: usize) -> f64 {
        match &self.laws {
            Laws::Correlated { .. } => dense::trace(&self.error(user), self.antennas) / self.antennas as f64,
            Laws::Isotropic(errors) => errors.variance[user],
        }
    }
}

/// g of a row of this mean `power_w`; and once it is divided by g, its blur as a share of that power, and its noise.
fn blur(doubt: Doubt, power_w: f64) -> (f64, f64, f64) {
    /// The least g, and the least share of the rest that is noise. Both keep Ψ′ definite.
    const LEAST: f64 = 1e-6;
    let gain = (1.0 - doubt.error_w / power_w).max(LEAST);
    let rest_w = (doubt.error_w / gain).max(1e-20 * power_w);
    let noise_w = (doubt.noise_w / (gain * gain)).clamp(LEAST * rest_w, rest_w);
    (gain, (rest_w - noise_w) / power_w, noise_w)
}

/// The columns of W = √p·RΨ⁻¹. Those of R are the conjugates of its rows.
fn filter(covariance: &[C64], total: Vec<C64>, power_w: f64, n: usize) -> Vec<C64> {
    let total = Cholesky::new(total, n);
    map_rows(covariance.iter().map(|entry| entry.conj() * power_w.sqrt()).collect(), n, |row| total.solve(row))
}

/// With LLᴴ = R and TTᴴ = I + p·LᴴΨ′⁻¹L, C = LT⁻ᴴT⁻¹Lᴴ. So it is semidefinite whatever the rounding and the rank of R.
fn error_root(covariance: &[C64], others: Vec<C64>, power_w: f64, n: usize) -> Vec<C64> {
    let (root, others) = (dense::root(covariance, n), Cholesky::new(others, n));
    let mut whitened: Vec<C64> = root.iter().map(|entry| entry * power_w.sqrt()).collect();
    whitened.chunks_exact_mut(n).for_each(|column| others.forward(column));
    let factor = Cholesky::new(dense::identity_plus_gram(&whitened, n), n);
    map_rows(root, n, |row| factor.forward(row))
}

/// X ← XMᴴ for the `columns` of X, where `multiply` is x ← Mx.
fn map_rows(mut columns: Vec<C64>, n: usize, multiply: impl Fn(&mut [C64])) -> Vec<C64> {
    let mut row = Vec::with_capacity(n);
    for i in 0..n {
        row.extend(columns[i..].iter().step_by(n).map(C64::conj));
        multiply(&mut row);
        columns[i..].iter_mut().step_by(n).zip(row.drain(..)).for_each(|(entry, mapped)| *entry = mapped.conj());
    }
    columns
}

//! Links whose fading is correlated across a site's antennas: h ~ CN(0, R).

use std::borrow::Cow;

use super::{Network, Site, from_db};
use crate::{C64, Invalid, dense};

/// What single precision and a few printed digits leave of a matrix, as a share of its mean diagonal entry.
const ROUNDING: f64 = 1e-4;
/// By how much the trace may differ from N·α. A gain may have been rounded to a tenth of a dB.
const GAIN_SLACK_DB: f64 = 0.051;

impl Network {
    /// Refuses covariances of site `k` that cannot be any, or that contradict its gains.
    pub(super) fn check_covariances(&self, k: usize) -> Result<(), Invalid> {
        let site = &self.sites()[k];
        let Some(covariances) = &site.covariance else { return Ok(()) };
        let (n, field) = (site.antennas, format!("sites[{k}].covariance"));
        Invalid::unless_length(&field, covariances.len(), site.gain_db.len() * n * n, "user and pair of antennas")?;
        for (m, (matrix, &gain_db)) in covariances.chunks_exact(n * n).zip(&site.gain_db).enumerate() {
            let refuse =
                |found: String, expected: &str| Err(Invalid::field(format_args!("{field}[{m}]"), found, expected));
            if let Some(entry) = matrix.iter().find(|entry| !entry.norm_sqr().is_finite()) {
                return refuse(format!("[{:?}, {:?}]", entry.re, entry.im), "finite numbers");
            }
            let gain = dense::trace(matrix, n) / n as f64;
            let differs =
                |a: C64, b: C64| (a - b).l1_norm() > ROUNDING * gain.abs() && (a - b).norm() > ROUNDING * gain.abs();
            let mut pairs = (0..n).flat_map(|i| (i..n).map(move |j| (i, j)));
            if let Some((i, j)) = pairs.find(|&(i, j)| differs(matrix[i * n + j], matrix[j * n + i].conj())) {
                return refuse(
                    format!("an entry [{i}][{j}] that is not the conjugate of [{j}][{i}]"),
                    "a Hermitian matrix",
                );
            }
            if self.repaired(k)[m * n * n..].iter().zip(matrix).any(|(&a, &b)| differs(a, b)) {
                return refuse("a negative eigenvalue".to_owned(), "a positive semidefinite matrix");
            }
            if gain != from_db(gain_db) && (10.0 * gain.log10() - gain_db).abs() > GAIN_SLACK_DB {
                let found = format!("a mean diagonal entry of {:.2} dB", 10.0 * gain.log10());
                return refuse(found, &format!("its gain, sites[{k}].gain_db[{m}] = {gain_db:.2}"));
            }
        }
        Ok(())
    }

    /// Those of a `site` without what rounding made indefinite; none if it has none.
    fn repaired(&self, site: usize) -> &[C64] {
        let Site { antennas: n, ref covariance, .. } = self.sites()[site];
        self.covariances[site].get_or_init(|| {
            let mut all = covariance.clone().unwrap_or_default();
            all.chunks_exact_mut(n * n)
                .for_each(|matrix| matrix.copy_from_slice(&dense::square(&dense::root(matrix, n), n)));
            all
        })
    }

    /// Whether some site that serves has covariances.
    pub fn is_correlated(&self) -> bool {
        self.roster.sites().iter().any(|&k| self.has_covariances(k))
    }

    pub(crate) fn has_covariances(&self, site: usize) -> bool {
        self.sites()[site].covariance.as_ref().is_some_and(|all| !all.is_empty())
    }

    /// Rₖₘ, N × N. It is αI at a site that has no covariances, and 0 with no link.
    pub(crate) fn covariance(&self, site: usize, user: usize) -> Cow<'_, [C64]> {
        let unlinked = || dense::identity(self.sites()[site].antennas, 0.0).into();
        self.link_of(site, user).map_or_else(unlinked, |link| self.covariance_of_link(site, link))
    }

    fn covariance_of_link(&self, site: usize, link: usize) -> Cow<'_, [C64]> {
        let Site { antennas: n, ref gain_db, .. } = self.sites()[site];
        let given = self.repaired(site).get(link * n * n..(link + 1) * n * n);
        given.map_or_else(|| dense::identity(n, from_db(gain_db[link])).into(), Cow::Borrowed)
    }

    /// Turns draws from CN(0, αI) into draws from CN(0, R). They lie as `[draw][link][antenna]`.
    pub(super) fn correlate(&self, site: usize, draws: &mut [C64]) {
        let Site { antennas: n, ref gain_db, .. } = self.sites()[site];
        for (m, db) in gain_db.iter().enumerate().filter(|(_, db)| self.has_covariances(site) && db.is_finite()) {
            let (root, inverse) = (dense::root(&self.covariance_of_link(site, m), n), from_db(-db / 2.0));
            for draw in draws.chunks_exact_mut(n).skip(m).step_by(gain_db.len()) {
                let unit: Vec<C64> = draw.iter().map(|entry| entry * inverse).collect();
                dense::combine(&root, &unit, draw);
            }
        }
    }
}

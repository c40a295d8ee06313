//! Maximises the concave dual g(λ) = −Σᵢ |bᵢ|²Qᵢ / (1 + κᵢQᵢ) − Σₖ λₖPₖ over λ ≥ 0. Its gradient is power − P.

use super::FAILED;
use super::hessian::Hessian;
use super::part::Part;
use crate::Watcher;
use crate::beamforming::simd::unrolled;

/// The bound on each loop here. A healthy search takes two or three turns.
const MOST_STEPS: usize = 100;
/// The search gives up after this many evaluations that do not halve the residual: rounding then rules the problem.
/// A small part gets as many as fit into the least work, some milliseconds.
const FRUITLESS_EVALUATIONS: u64 = 10;
const LEAST_FRUITLESS_WORK: u64 = 50_000_000;
/// Above this residual Newton's method is not yet quadratic, and gets so many times that patience.
const FAR_RESIDUAL: f64 = 1e-2;
const FAR_PATIENCE: u64 = 10;
/// Below this residual, a Newton step that does not help has met rounding noise.
const ROUNDING_RESIDUAL: f64 = 1e-7;
/// The lengths that the line search tries. A failure costs an evaluation, so they fall fast.
const STEP_LENGTHS: &[f64] = &[1.0, 0.4, 0.1, 0.01];
/// A Newton step whose equations are solved iteratively needs no smaller share of their residual left.
const LEAST_SLACK: f64 = 1e-4;
/// The first steps of a wide cluster from a guess keep this share of each λ. They would else throw half of them to 0,
/// and take ten steps to bring them back.
const CAUTIOUS_STEPS: usize = 3;
const CAUTIOUS_SHARE: f64 = 0.2;
/// Below this share of its limit a site counts as silent: its row of the Hessian would be 0.
const SILENT_LOAD: f64 = 1e-30;

/// Scratch space of the search.
pub(super) struct Search {
    pub hessian: Hessian,
    /// The active set: the sites that a step leaves at λ = 0.
    pub fixed: Vec<bool>,
    /// The point from which a step starts: λ and the power per site.
    multipliers: Vec<f64>,
    power_w: Vec<f64>,
    step: Vec<f64>,
    /// The Hessian times the step: by how much each site's power falls.
    power_drop_w: Vec<f64>,
}

/// The equations that a Newton step linearises.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    /// 1/√power = 1/√P, which is nearly linear in λ.
    Secular,
    /// power = P, whose step always points uphill.
    Gradient,
}

impl Form {
    fn right_side(self, power_w: f64, limit_w: f64) -> f64 {
        match self {
            Self::Secular => 2.0 * power_w * ((power_w / limit_w).sqrt() - 1.0),
            Self::Gradient => power_w - limit_w,
        }
    }
}

impl Search {
    pub fn new(hessian: Hessian, sites: usize) -> Self {
        let fixed = vec![false; sites];
        // A lone site takes no Newton step.
        let per_site = vec![0.0; if sites > 1 { sites } else { 0 }];
        Self {
            fixed,
            hessian,
            multipliers: per_site.clone(),
            power_w: per_site.clone(),
            step: per_site.clone(),
            power_drop_w: per_site,
        }
    }
}

/// Stationarity and λ ≥ 0 hold by construction. What remains of the KKT conditions at a site is feasibility and
/// complementary slackness, as a share of its limit.
#[inline(always)]
fn violation(multiplier: f64, power_w: f64, limit_w: f64) -> f64 {
    match power_w / limit_w - 1.0 {
        excess if !(excess + multiplier).is_finite() => FAILED,
        excess if multiplier > 0.0 => excess.abs(),
        excess => excess.max(0.0),
    }
}

// Most parts have one to three sites, and loops over so few cost more than their arithmetic. So each method takes the
// number `n` of sites, which is a constant where it is that small.
impl Part {
    /// Searches from the present multipliers, and returns the KKT residual.
    pub fn maximise_dual(&mut self, tolerance: f64, watcher: &dyn Watcher) -> f64 {
        let residual = match self.multipliers.len() {
            1 => {
                self.evaluate(1, None, watcher);
                self.solve_one_site(1, 0, tolerance, watcher)
            }
            sites => unrolled!(sites, |n| self.solve_all_sites(n, tolerance, watcher), 2 3),
        };
        self.is_warm = residual < FAILED;
        residual
    }

    /// Projected Newton, with a sweep of exact steps along one site at a time as the fallback.
    #[inline(always)]
    fn solve_all_sites(&mut self, n: usize, tolerance: f64, watcher: &dyn Watcher) -> f64 {
        self.evaluate(n, None, watcher);
        let patience = (FRUITLESS_EVALUATIONS * self.evaluation_work).max(LEAST_FRUITLESS_WORK);
        let (mut residual, mut least, mut next_halving, mut give_up) =
            (self.residual(n), f64::INFINITY, f64::INFINITY, 0);
        let is_cold_and_wide = !self.is_warm && self.search.hessian.has_low_ranks();
        for turn in 0..MOST_STEPS {
            if residual <= next_halving {
                next_halving = 0.5 * residual;
                give_up = self.work + patience * if residual > FAR_RESIDUAL { FAR_PATIENCE } else { 1 };
            }
            if residual <= tolerance || self.work > give_up || watcher.is_stopped() {
                break;
            }
            least = least.min(residual);
            let kept = if is_cold_and_wide && turn < CAUTIOUS_STEPS { CAUTIOUS_SHARE } else { 0.0 };
            residual = match self.newton_step(n, kept, least, (0.1 * tolerance / residual).max(LEAST_SLACK), watcher) {
                Some(after) => after,
                None if residual <= ROUNDING_RESIDUAL => return self.residual(n),
                None => self.sweep_sites(give_up, tolerance, watcher),
            };
        }
        residual
    }

    /// Solves for one site after another, until the work has reached `give_up`. Returns the residual.
    #[cold]
    fn sweep_sites(&mut self, give_up: u64, tolerance: f64, watcher: &dyn Watcher) -> f64 {
        let n = self.multipliers.len();
        for site in 0..n {
            if self.work <= give_up {
                self.solve_one_site(n, site, tolerance, watcher);
            }
        }
        self.residual(n)
    }

    #[inline(always)]
    fn violation(&self, site: usize) -> f64 {
        violation(self.multipliers[site], self.power_w[site], self.max_power_w[site])
    }

    #[inline(always)]
    fn residual(&self, n: usize) -> f64 {
        (0..n).map(|site| self.violation(site)).fold(0.0, |largest, next| if next > largest { next } else { largest })
    }

    /// Solves for one site's multiplier, and returns its violation. 1/√power is concave in it, so Newton's method needs
    /// no safeguard: after its first step it climbs to the root from the left.
    #[inline(always)]
    fn solve_one_site(&mut self, n: usize, site: usize, tolerance: f64, watcher: &dyn Watcher) -> f64 {
        let (mut violation, mut last) = (self.violation(site), f64::INFINITY);
        self.search.fixed[..n].fill(true);
        self.search.fixed[site] = false;
        for turn in 0..MOST_STEPS {
            if violation <= tolerance || (turn > 1 && violation >= last) || watcher.is_stopped() {
                break;
            }
            self.form_hessian(n, watcher);
            let step = Form::Secular.right_side(self.power_w[site], self.max_power_w[site])
                / self.search.hessian.diagonal(n, site);
            self.multipliers[site] = if step.is_finite() { (self.multipliers[site] + step).max(0.0) } else { 0.0 };
            self.evaluate(n, (n > 1).then_some(site), watcher);
            (last, violation) = (violation, self.violation(site));
        }
        violation
    }

    /// Takes a step that raises the dual or halves the `least` residual so far, and returns the new residual. If none
    /// does, nothing changes. Each λ keeps at least the share `kept`, and the step's equations may be solved with some `slack`.
    #[inline(always)]
    fn newton_step(&mut self, n: usize, kept: f64, least: f64, slack: f64, watcher: &dyn Watcher) -> Option<f64> {
        self.search.multipliers[..n].copy_from_slice(&self.multipliers[..n]);
        self.search.power_w[..n].copy_from_slice(&self.power_w[..n]);
        self.users.iter_mut().for_each(|user| user.gain_before = user.gain);
        for (form, lengths) in [(Form::Secular, &STEP_LENGTHS[..1]), (Form::Gradient, STEP_LENGTHS)] {
            self.fix_slack_sites(n);
            if form == Form::Secular {
                self.form_hessian(n, watcher);
            }
            self.find_step(n, form, slack, watcher);
            for length in lengths {
                let (origin, step) = (&self.search.multipliers[..n], &self.search.step[..n]);
                if !step.iter().all(|step| step.is_finite()) {
                    break;
                }
                for (site, multiplier) in self.multipliers[..n].iter_mut().enumerate() {
                    *multiplier = (origin[site] + length * step[site]).max(kept * origin[site]);
                }
                self.evaluate(n, None, watcher);
                let residual = self.residual(n);
                if residual <= 0.5 * least || (least > ROUNDING_RESIDUAL && self.dual_gain() > 0.0) {
                    return Some(residual);
                }
            }
        }
        self.multipliers.copy_from_slice(&self.search.multipliers);
        self.evaluate(n, None, watcher);
        None
    }

    /// Fixes the sites that are at λ = 0 with power to spare, and those that send nothing.
    #[inline(always)]
    fn fix_slack_sites(&mut self, n: usize) {
        let Search { fixed, multipliers, power_w, .. } = &mut self.search;
        let (multipliers, power_w, limit_w) = (&multipliers[..n], &power_w[..n], &self.max_power_w[..n]);
        for (site, fixed) in fixed[..n].iter_mut().enumerate() {
            let (power_w, limit_w) = (power_w[site], limit_w[site]);
            *fixed = power_w < SILENT_LOAD * limit_w || (multipliers[site] == 0.0 && power_w <= limit_w);
        }
    }

    /// The Newton step under λ ≥ 0, by principal pivoting: a site that the step takes below 0 is fixed there, and a
    /// fixed one that it takes over its limit is freed. All change at once while that helps, then one at a time.
    #[inline(always)]
    fn find_step(&mut self, n: usize, form: Form, slack: f64, watcher: &dyn Watcher) {
        let Search { hessian, fixed, multipliers, power_w, step, power_drop_w } = &mut self.search;
        let (fixed, step, power_drop_w) = (&mut fixed[..n], &mut step[..n], &mut power_drop_w[..n]);
        let (multipliers, power_w, limit_w) = (&multipliers[..n], &power_w[..n], &self.max_power_w[..n]);
        let right_side = |site: usize| form.right_side(power_w[site], limit_w[site]);
        let mut fewest = usize::MAX;
        for _ in 0..MOST_STEPS {
            for site in 0..n {
                step[site] = if fixed[site] { -multipliers[site] } else { right_side(site) };
            }
            hessian.solve(fixed, slack, step);
            if (0..n).all(|site| multipliers[site] + step[site] >= 0.0) && fewest == usize::MAX {
                break;
            }
            hessian.multiply(step, power_drop_w);
            // A site that was fixed from the start has no row in the Hessian, and stays fixed.
            let is_wrong = |site: usize, fixed: &[bool]| match fixed[site] {
                true => hessian.diagonal(n, site) > 0.0 && right_side(site) > power_drop_w[site],
                false => multipliers[site] + step[site] < 0.0,
            };
            let wrong = (0..n).filter(|&site| is_wrong(site, fixed)).count();
            if wrong == 0 || watcher.is_stopped() {
                break;
            }
            let mut flips = if wrong < fewest { wrong } else { 1 };
            fewest = fewest.min(wrong);
            for site in 0..n {
                if flips > 0 && is_wrong(site, fixed) {
                    (fixed[site], flips) = (!fixed[site], flips - 1);
                }
            }
        }
    }

    /// g(λ) − g(λ before the step), term by term so that nothing large cancels.
    fn dual_gain(&self) -> f64 {
        let users = self.users.iter().map(|user| {
            let (quadratic, before) = (user.terms.quadratic, user.gain_before);
            user.terms.linear.norm_sqr() * (before - user.gain)
                / ((1.0 + quadratic * before) * (1.0 + quadratic * user.gain))
        });
        let sites = (0..self.multipliers.len())
            .map(|k| (self.search.multipliers[k] - self.multipliers[k]) * self.max_power_w[k]);
        users.chain(sites).sum()
    }
}

//! Maximises the concave dual g(λ) = −Σᵢ |bᵢ|²Qᵢ / (1 + κᵢQᵢ) − Σₖ λₖPₖ over λ ≥ 0. Its gradient is power − P.

use super::FAILED;
use super::hessian::Hessian;
use super::part::Part;
use crate::Watcher;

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
    /// The point from which a step starts: λ and the power per site, and Q per user.
    multipliers: Vec<f64>,
    power_w: Vec<f64>,
    gains: Vec<f64>,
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
    pub fn new(hessian: Hessian, sites: usize, users: usize) -> Self {
        let fixed = vec![false; sites];
        // A lone site takes no Newton step.
        let (sites, users) = if sites > 1 { (sites, users) } else { (0, 0) };
        let per_site = vec![0.0; sites];
        Self {
            fixed,
            hessian,
            multipliers: per_site.clone(),
            power_w: per_site.clone(),
            step: per_site.clone(),
            power_drop_w: per_site,
            gains: vec![0.0; users],
        }
    }
}

/// Stationarity and λ ≥ 0 hold by construction. What remains of the KKT conditions at a site is feasibility and
/// complementary slackness, as a share of its limit.
fn violation(multiplier: f64, power_w: f64, limit_w: f64) -> f64 {
    match power_w / limit_w - 1.0 {
        excess if !(excess + multiplier).is_finite() => FAILED,
        excess if multiplier > 0.0 => excess.abs(),
        excess => excess.max(0.0),
    }
}

impl Part {
    /// Searches from the present multipliers, and returns the KKT residual.
    pub fn maximise_dual(&mut self, tolerance: f64, watcher: &dyn Watcher) -> f64 {
        self.evaluate(None, watcher);
        if self.multipliers.len() == 1 {
            self.solve_one_site(0, tolerance, watcher);
        } else {
            self.solve_all_sites(tolerance, watcher);
        }
        let residual = self.residual();
        self.is_warm = residual < FAILED;
        residual
    }

    /// Projected Newton, with a sweep of exact steps along one site at a time as the fallback.
    fn solve_all_sites(&mut self, tolerance: f64, watcher: &dyn Watcher) {
        let patience = (FRUITLESS_EVALUATIONS * self.evaluation_work()).max(LEAST_FRUITLESS_WORK);
        let (mut least, mut next_halving, mut give_up) = (f64::INFINITY, f64::INFINITY, 0);
        let is_cold_and_wide = !self.is_warm && self.search.hessian.has_low_ranks();
        for turn in 0..MOST_STEPS {
            let residual = self.residual();
            if residual <= next_halving {
                next_halving = 0.5 * residual;
                give_up = self.work + patience * if residual > FAR_RESIDUAL { FAR_PATIENCE } else { 1 };
            }
            if residual <= tolerance || self.work > give_up || watcher.is_stopped() {
                break;
            }
            least = least.min(residual);
            let kept = if is_cold_and_wide && turn < CAUTIOUS_STEPS { CAUTIOUS_SHARE } else { 0.0 };
            if self.newton_step(kept, least, (0.1 * tolerance / residual).max(LEAST_SLACK), watcher) {
                continue;
            }
            if residual <= ROUNDING_RESIDUAL {
                break;
            }
            for site in 0..self.multipliers.len() {
                if self.work <= give_up {
                    self.solve_one_site(site, tolerance, watcher);
                }
            }
        }
    }

    fn violation(&self, site: usize) -> f64 {
        violation(self.multipliers[site], self.power_w[site], self.max_power_w[site])
    }

    fn residual(&self) -> f64 {
        let sites = self.multipliers.iter().zip(&self.power_w).zip(&self.max_power_w);
        let violations = sites.map(|((&multiplier, &power_w), &limit_w)| violation(multiplier, power_w, limit_w));
        violations.fold(0.0, |largest, violation| if violation > largest { violation } else { largest })
    }

    /// Solves for one site's multiplier. 1/√power is concave in it, so Newton's method needs no safeguard: after
    /// its first step it climbs to the root from the left.
    fn solve_one_site(&mut self, site: usize, tolerance: f64, watcher: &dyn Watcher) {
        let mut last = f64::INFINITY;
        for turn in 0..MOST_STEPS {
            let violation = self.violation(site);
            if violation <= tolerance || (turn > 1 && violation >= last) || watcher.is_stopped() {
                break;
            }
            last = violation;
            self.search.fixed.fill(true);
            self.search.fixed[site] = false;
            self.form_hessian(watcher);
            let step = Form::Secular.right_side(self.power_w[site], self.max_power_w[site])
                / self.search.hessian.diagonal(site);
            self.multipliers[site] = if step.is_finite() { (self.multipliers[site] + step).max(0.0) } else { 0.0 };
            self.evaluate(Some(site), watcher);
        }
    }

    /// Takes a step that raises the dual or halves the `least` residual so far. If none does, nothing changes.
    /// Each λ keeps at least the share `kept`, and the step's equations may be solved with some `slack`.
    fn newton_step(&mut self, kept: f64, least: f64, slack: f64, watcher: &dyn Watcher) -> bool {
        self.search.multipliers.copy_from_slice(&self.multipliers);
        self.search.power_w.copy_from_slice(&self.power_w);
        self.search.gains.iter_mut().zip(&self.users).for_each(|(gain, user)| *gain = user.gain);
        self.fix_slack_sites();
        self.form_hessian(watcher);
        for (form, lengths) in [(Form::Secular, &STEP_LENGTHS[..1]), (Form::Gradient, STEP_LENGTHS)] {
            self.find_step(form, slack, watcher);
            for length in lengths {
                let Search { multipliers: origin, step, .. } = &self.search;
                if !step.iter().all(|step| step.is_finite()) {
                    break;
                }
                for (multiplier, (origin, step)) in self.multipliers.iter_mut().zip(origin.iter().zip(step)) {
                    *multiplier = (origin + length * step).max(kept * origin);
                }
                self.evaluate(None, watcher);
                if self.residual() <= 0.5 * least || (least > ROUNDING_RESIDUAL && self.dual_gain() > 0.0) {
                    return true;
                }
            }
            self.fix_slack_sites();
        }
        self.multipliers.copy_from_slice(&self.search.multipliers);
        self.evaluate(None, watcher);
        false
    }

    /// Fixes the sites that are at λ = 0 with power to spare, and those that send nothing.
    fn fix_slack_sites(&mut self) {
        let Search { fixed, multipliers, power_w, .. } = &mut self.search;
        for (site, fixed) in fixed.iter_mut().enumerate() {
            let load = power_w[site] / self.max_power_w[site];
            *fixed = load < SILENT_LOAD || (multipliers[site] == 0.0 && load <= 1.0);
        }
    }

    /// The Newton step under λ ≥ 0, by principal pivoting: a site that the step takes below 0 is fixed there, and a
    /// fixed one that it takes over its limit is freed. All change at once while that helps, then one at a time.
    fn find_step(&mut self, form: Form, slack: f64, watcher: &dyn Watcher) {
        let Search { hessian, fixed, multipliers, power_w, step, power_drop_w, .. } = &mut self.search;
        let right_side = |site: usize| form.right_side(power_w[site], self.max_power_w[site]);
        let mut fewest = usize::MAX;
        for _ in (0..MOST_STEPS).take_while(|_| !watcher.is_stopped()) {
            for site in 0..step.len() {
                step[site] = if fixed[site] { -multipliers[site] } else { right_side(site) };
            }
            hessian.solve(fixed, slack, step);
            if fewest < usize::MAX {
                hessian.multiply(step, power_drop_w);
            }
            // A site that was fixed from the start has no row in the Hessian, and stays fixed.
            let is_wrong = |site: usize, fixed: &[bool]| match fixed[site] {
                true => hessian.diagonal(site) > 0.0 && right_side(site) > power_drop_w[site],
                false => multipliers[site] + step[site] < 0.0,
            };
            let wrong = (0..step.len()).filter(|&site| is_wrong(site, fixed)).count();
            if wrong == 0 {
                break;
            }
            let mut flips = if wrong < fewest { wrong } else { 1 };
            fewest = fewest.min(wrong);
            for site in 0..step.len() {
                if flips > 0 && is_wrong(site, fixed) {
                    (fixed[site], flips) = (!fixed[site], flips - 1);
                }
            }
        }
    }

    /// g(λ) − g(λ before the step), term by term so that nothing large cancels.
    fn dual_gain(&self) -> f64 {
        let users = self.users.iter().zip(&self.search.gains).map(|(user, before)| {
            let quadratic = user.terms.quadratic;
            user.terms.linear.norm_sqr() * (before - user.gain)
                / ((1.0 + quadratic * before) * (1.0 + quadratic * user.gain))
        });
        let sites = (0..self.multipliers.len())
            .map(|k| (self.search.multipliers[k] - self.multipliers[k]) * self.max_power_w[k]);
        users.chain(sites).sum()
    }
}

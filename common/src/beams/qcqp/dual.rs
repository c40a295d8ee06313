//! Maximises the concave dual g(λ) = −Σᵢ |bᵢ|²Qᵢ / (1 + κᵢQᵢ) − Σₖ λₖPₖ over λ ≥ 0. Its gradient is power − P.

use super::envelope::Envelope;
use super::part::Part;

const MOST_STEPS: usize = 100;
/// Below this residual, a Newton step that does not help has met rounding noise.
const NOISE: f64 = 1e-7;

/// Scratch space of the search.
pub(super) struct Search {
    pub hessian: Envelope,
    /// The sites that a step leaves at λ = 0.
    pub held: Vec<bool>,
    /// The point from which a step starts.
    multipliers: Vec<f64>,
    power_w: Vec<f64>,
    reach: Vec<f64>,
    step: Vec<f64>,
    /// The Hessian times the step.
    pressure: Vec<f64>,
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
    pub fn new(first_column: Vec<usize>, users: usize) -> Self {
        // A lone site takes no Newton step.
        let (sites, users) = if first_column.len() > 1 { (first_column.len(), users) } else { (0, 0) };
        let per_site = vec![0.0; sites];
        Self {
            held: vec![false; first_column.len()],
            hessian: Envelope::new(first_column),
            multipliers: per_site.clone(),
            power_w: per_site.clone(),
            step: per_site.clone(),
            pressure: per_site,
            reach: vec![0.0; users],
        }
    }
}

impl Part {
    /// Projected Newton from the last multipliers, with exact steps along one site at a time as the fallback.
    /// Returns the KKT residual.
    pub fn maximise_dual(&mut self, tolerance: f64) -> f64 {
        self.evaluate(None);
        if self.multipliers.len() == 1 {
            self.settle(0, tolerance);
            return self.residual();
        }
        let mut least = f64::INFINITY;
        for _ in 0..MOST_STEPS {
            let residual = self.residual();
            if residual <= tolerance {
                break;
            }
            least = least.min(residual);
            if !self.newton_step(least) {
                if residual <= NOISE {
                    break;
                }
                (0..self.multipliers.len()).for_each(|site| self.settle(site, tolerance));
            }
        }
        self.residual()
    }

    /// Stationarity and λ ≥ 0 hold by construction. What remains is feasibility and complementary slackness.
    fn violation(&self, site: usize) -> f64 {
        let excess = self.power_w[site] / self.max_power_w[site] - 1.0;
        if self.multipliers[site] > 0.0 { excess.abs() } else { excess.max(0.0) }
    }

    fn residual(&self) -> f64 {
        (0..self.multipliers.len()).map(|site| self.violation(site)).fold(0.0, f64::max)
    }

    /// Solves for one site's multiplier. 1/√power is concave in it, so Newton's method needs no safeguard: after
    /// its first step it climbs to the root from the left.
    fn settle(&mut self, site: usize, tolerance: f64) {
        let mut last = f64::INFINITY;
        for turn in 0..MOST_STEPS {
            let violation = self.violation(site);
            if violation <= tolerance || (turn > 1 && violation >= last) {
                break;
            }
            last = violation;
            self.search.held.fill(true);
            self.search.held[site] = false;
            self.form_hessian();
            let step = Form::Secular.right_side(self.power_w[site], self.max_power_w[site])
                / self.search.hessian.diagonal(site);
            self.multipliers[site] = if step.is_finite() { (self.multipliers[site] + step).max(0.0) } else { 0.0 };
            self.evaluate(Some(site));
        }
    }

    /// Takes a step that raises the dual or halves the `least` residual so far. If none does, nothing changes.
    fn newton_step(&mut self, least: f64) -> bool {
        self.search.multipliers.copy_from_slice(&self.multipliers);
        self.search.power_w.copy_from_slice(&self.power_w);
        self.search.reach.iter_mut().zip(&self.users).for_each(|(reach, user)| *reach = user.reach);
        self.hold_slack_sites();
        self.form_hessian();
        for (form, lengths) in [(Form::Secular, &[1.0][..]), (Form::Gradient, &[1.0, 0.4, 0.1, 0.01])] {
            self.find_step(form);
            for length in lengths {
                let Search { multipliers: origin, step, .. } = &self.search;
                if !step.iter().all(|step| step.is_finite()) {
                    break;
                }
                for (multiplier, (origin, step)) in self.multipliers.iter_mut().zip(origin.iter().zip(step)) {
                    *multiplier = (origin + length * step).max(0.0);
                }
                self.evaluate(None);
                if self.residual() <= 0.5 * least || (least > NOISE && self.dual_gain() > 0.0) {
                    return true;
                }
            }
        }
        self.multipliers.copy_from_slice(&self.search.multipliers);
        self.evaluate(None);
        false
    }

    /// Holds the sites that are at λ = 0 with power to spare, and those that send nothing.
    fn hold_slack_sites(&mut self) {
        let Search { held, multipliers, power_w, .. } = &mut self.search;
        for (site, held) in held.iter_mut().enumerate() {
            let load = power_w[site] / self.max_power_w[site];
            *held = load < 1e-30 || (multipliers[site] == 0.0 && load <= 1.0);
        }
    }

    /// The Newton step under λ ≥ 0, by principal pivoting: a site that the step takes below 0 is held there, and a
    /// held one that it takes over its limit is let go. All change at once while that helps, then one at a time.
    fn find_step(&mut self, form: Form) {
        self.hold_slack_sites();
        let Search { hessian, held, multipliers, power_w, step, pressure, .. } = &mut self.search;
        let right_side = |site: usize| form.right_side(power_w[site], self.max_power_w[site]);
        let mut fewest = usize::MAX;
        for _ in 0..MOST_STEPS {
            for site in 0..step.len() {
                step[site] = if held[site] { -multipliers[site] } else { right_side(site) };
            }
            hessian.solve(held, step);
            if fewest < usize::MAX {
                hessian.multiply(step, pressure);
            }
            // A site that was held from the start has no row in the Hessian, and stays held.
            let is_wrong = |site: usize, held: &[bool]| match held[site] {
                true => hessian.diagonal(site) > 0.0 && right_side(site) > pressure[site],
                false => multipliers[site] + step[site] < 0.0,
            };
            let wrong = (0..step.len()).filter(|&site| is_wrong(site, held)).count();
            if wrong == 0 {
                break;
            }
            let mut flips = if wrong < fewest { wrong } else { 1 };
            fewest = fewest.min(wrong);
            for site in 0..step.len() {
                if flips > 0 && is_wrong(site, held) {
                    (held[site], flips) = (!held[site], flips - 1);
                }
            }
        }
    }

    /// g(λ) − g(λ before the step), term by term so that nothing large cancels.
    fn dual_gain(&self) -> f64 {
        let users = self.users.iter().zip(&self.search.reach).map(|(user, before)| {
            let curvature = user.demand.curvature;
            user.demand.drive.norm_sqr() * (before - user.reach)
                / ((1.0 + curvature * before) * (1.0 + curvature * user.reach))
        });
        let sites = (0..self.multipliers.len())
            .map(|k| (self.search.multipliers[k] - self.multipliers[k]) * self.max_power_w[k]);
        users.chain(sites).sum()
    }
}

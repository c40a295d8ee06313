//! The paper's equations written out with dense matrices, sharing no code with the fast path.

use std::f64::consts::TAU;

use hcran_common::network::{Network, NetworkDrop, NodeId, SiteKind};
use hcran_common::pilots::Plan;
use hcran_common::rounds::Node;
use hcran_common::{C64, Csi, Model, Settings};
use nalgebra::{DMatrix, DVector};
use rand::RngExt;

type Vector = DVector<C64>;
type Matrix = DMatrix<C64>;

/// Every site's estimate of every user.
pub struct Estimates<'a> {
    pub network: &'a Network,
    exact: bool,
    /// `[site][user]`: ĥ, its error's covariance, and the channel's.
    links: Vec<Vec<(Vector, Matrix, Matrix)>>,
}

/// One user's term wᴴFw − 2·Re(bᴴw) of equation 35.
pub struct Term {
    pub user: usize,
    pub matrix: Matrix,
    pub vector: Vector,
}

/// One node's QCQP.
pub struct Qcqp<'a> {
    pub network: &'a Network,
    pub sites: &'a [usize],
    pub terms: Vec<Term>,
}

pub fn watts(dbm: f64) -> f64 {
    10_f64.powf(dbm / 10.0) / 1e3
}

impl<'a> Estimates<'a> {
    /// Equations 2 to 7.
    pub fn new(drop: &'a NetworkDrop, plan: &Plan, settings: &Settings) -> Self {
        let (network, layout) = (drop.network(), drop.network().layout());
        let power = |m: usize| {
            watts(if network.tier(m) == Some(SiteKind::Mbs) { layout.bue_pilot_dbm } else { layout.rue_pilot_dbm })
        };
        let of_site = |k: usize| {
            let (air, n) = (drop.site_channels(k, plan.pilots()), layout.sites[k].antennas);
            let scalar = |value: f64| Matrix::identity(n, n).scale(value);
            let covariance = |m: usize| match &layout.sites[k].covariance {
                Some(all) => Matrix::from_row_slice(n, n, &all[m * n * n..][..n * n]),
                None => scalar(10_f64.powf(layout.sites[k].gain_db[m] / 10.0)),
            };
            let row = |rows: &[C64], index: usize| Vector::from_column_slice(&rows[index * n..][..n]);
            let of_user = |m: usize| {
                let Some(pilot) = plan.of_user()[m].filter(|_| settings.csi == Csi::Estimated) else {
                    return (row(&air.channel, m), scalar(0.0), covariance(m));
                };
                let senders = || (0..layout.users.len()).filter(|&other| plan.of_user()[other] == Some(pilot));
                let z = senders()
                    .fold(row(&air.pilot_noise, pilot), |z, i| z + row(&air.channel, i).scale(power(i).sqrt()));
                let received = |i: usize| covariance(i).scale(power(i));
                let rest =
                    senders().filter(|&i| i != m).fold(scalar(watts(layout.noise_dbm)), |sum, i| sum + received(i));
                let filter = (&rest + received(m)).lu().solve(&covariance(m)).unwrap().adjoint();
                (&filter * z.scale(power(m).sqrt()), filter * rest, covariance(m))
            };
            (0..layout.users.len()).map(of_user).collect()
        };
        let links =
            (0..layout.sites.len()).map(|k| if network.served_by(k).is_empty() { Vec::new() } else { of_site(k) });
        Self { network, exact: settings.model == Model::Exact || settings.csi == Csi::Perfect, links: links.collect() }
    }

    /// ĝᵢₘ: the estimates of user m at the sites of user i.
    pub fn stacked(&self, i: usize, m: usize) -> Vector {
        let entries = self.network.users()[i].serving.iter().flat_map(|&k| self.links[k][m].0.iter().copied());
        Vector::from_vec(entries.collect())
    }

    /// Gᵢₘ of equation 41 or of the exact model; Eᵢᵢ if m = i.
    pub fn moment(&self, i: usize, m: usize) -> Matrix {
        let (g, length) = (self.stacked(i, m), self.network.beam_length(i));
        let mut moment = if self.exact && m != i { &g * g.adjoint() } else { Matrix::zeros(length, length) };
        for (k, span) in self.network.beam_spans(i) {
            let ((estimate, error, covariance), n) = (&self.links[k][m], span.len());
            let mut block = moment.view_mut((span.start, span.start), (n, n));
            if self.exact || m == i {
                block += error;
            } else if self.network.served_by(k).contains(&m) {
                block += estimate * estimate.adjoint() + error;
            } else {
                block += covariance;
            }
        }
        moment
    }

    /// The SINR in Theorem 1.
    pub fn sinr(&self, beams: &[Vec<C64>], m: usize) -> f64 {
        let w = |i: usize| Vector::from_column_slice(&beams[i]);
        let leaks: f64 = self.network.roster().users().iter().map(|&i| w(i).dotc(&(self.moment(i, m) * w(i))).re).sum();
        self.stacked(m, m).dotc(&w(m)).norm_sqr() / (leaks + self.network.noise_w())
    }

    /// The SINR of equations 16 and 17 on one draw of user m's channels from CN(ĥ, C).
    #[allow(dead_code, reason = "only the tests use it")]
    pub fn drawn_sinr(&self, beams: &[Vec<C64>], m: usize, rng: &mut impl RngExt) -> f64 {
        let mut unit = |_, _| C64::from_polar((-(1.0 - rng.random::<f64>()).ln()).sqrt(), TAU * rng.random::<f64>());
        let draw = |site: &Vec<(Vector, Matrix, Matrix)>| {
            let (mean, error, _) = site.get(m)?;
            Some(mean + error.clone().cholesky().unwrap().l() * Vector::from_fn(mean.len(), &mut unit))
        };
        let channels: Vec<Option<Vector>> = self.links.iter().map(draw).collect();
        let arrives = |i: usize| -> C64 {
            let of_site =
                |(k, span): (usize, _)| channels[k].as_ref().unwrap().dotc(&Vector::from_column_slice(&beams[i][span]));
            self.network.beam_spans(i).map(of_site).sum()
        };
        let known = self.stacked(m, m).dotc(&Vector::from_column_slice(&beams[m]));
        let unknown = |i: usize| (arrives(i) - if i == m { known } else { C64::ZERO }).norm_sqr();
        known.norm_sqr() / ((0..beams.len()).map(unknown).sum::<f64>() + self.network.noise_w())
    }

    /// Equations 35 and 36 for `node`, from the (f, u) that all `nodes` have just sent.
    pub fn qcqp(&self, node: NodeId, nodes: &[Node]) -> Qcqp<'a> {
        let roster = self.network.roster();
        let sent: Vec<_> = roster.users().iter().zip(nodes.iter().flat_map(Node::equalisers)).collect();
        let term = |&i: &usize| {
            let g = self.stacked(i, i);
            let mut term = Term { user: i, matrix: Matrix::zeros(g.len(), g.len()), vector: g.clone() };
            for &(&m, &(f, u)) in &sent {
                let beta = (u - 1.0).exp();
                term.matrix += self.moment(i, m).scale(beta * f.norm_sqr());
                if m == i {
                    term.matrix += (&g * g.adjoint()).scale(beta * f.norm_sqr());
                    term.vector *= f * beta;
                }
            }
            term
        };
        Qcqp {
            network: self.network,
            sites: roster.sites_of(node),
            terms: roster.users_of(node).iter().map(term).collect(),
        }
    }
}

impl Qcqp<'_> {
    /// Each term with its part of the node's `beams`.
    fn paired(&self, mut beams: &[C64]) -> Vec<(&Term, Vector)> {
        self.terms
            .iter()
            .map(|term| (term, Vector::from_column_slice(beams.split_off(..term.vector.len()).unwrap())))
            .collect()
    }

    pub fn objective(&self, beams: &[C64]) -> f64 {
        self.paired(beams).iter().map(|(term, w)| w.dotc(&(&term.matrix * w)).re - 2.0 * term.vector.dotc(w).re).sum()
    }

    /// The worst violation of the KKT conditions, with each multiplier either 0 or fitted by least squares.
    /// Stationarity is relative to the size of its terms, and slackness to the size of the objective.
    pub fn kkt_residual(&self, beams: &[C64]) -> f64 {
        let paired = self.paired(beams);
        let size = paired.iter().map(|(term, w)| term.vector.dotc(w).norm()).sum::<f64>().max(1e-50);
        let of_site = |&k: &usize| {
            let rows = |of: &dyn Fn(&Term, &Vector) -> Vector| {
                let entries = paired.iter().flat_map(|(term, w)| {
                    let (all, span) = (of(term, w), self.network.beam_spans(term.user).find(|(site, _)| *site == k));
                    span.map_or(Vec::new(), |(_, span)| all.as_slice()[span].to_vec())
                });
                Vector::from_vec(entries.collect())
            };
            let (w, b, fw) =
                (rows(&|_, w| w.clone()), rows(&|term, _| term.vector.clone()), rows(&|term, w| &term.matrix * w));
            // Where b is 0 at a site, the terms of Fw cancel, and leave the solver's tolerance of 1e-9 of their size.
            let magnitudes = |term: &Term, w: &Vector| (term.matrix.map(C64::norm) * w.map(C64::norm)).map(C64::from);
            let (limit, cancelled) = (self.network.max_power_w(k), 1e-3 * rows(&magnitudes).norm());
            let violation = |multiplier: f64| {
                let stationarity =
                    (&b - &fw - w.scale(multiplier)).norm() / (b.norm() + cancelled + 1e-9 * size / limit.sqrt());
                let slackness = multiplier * (limit - w.norm_squared()).abs() / size;
                assert!(stationarity.is_finite() && slackness.is_finite());
                stationarity.max(slackness).max(w.norm_squared() / limit - 1.0)
            };
            violation(0.0).min(violation((w.dotc(&(&b - &fw)).re / w.norm_squared().max(1e-200)).max(0.0)))
        };
        self.sites.iter().map(of_site).fold(0.0, f64::max)
    }
}

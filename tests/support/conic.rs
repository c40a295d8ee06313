//! A node's QCQP for Clarabel: a sparse quadratic objective and one second-order cone per site.
//!
//! The variables are x = w/√Pₖ, so every cone is the unit ball, and the linear term is scaled to length 1.

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, SupportedConeT};
use hcran_common::C64;

use super::dense::Qcqp;

pub struct Conic {
    quadratic: CscMatrix<f64>,
    linear: Vec<f64>,
    constraints: CscMatrix<f64>,
    offsets: Vec<f64>,
    cones: Vec<SupportedConeT<f64>>,
    /// √Pₖ per complex variable.
    amplitudes: Vec<f64>,
}

impl Conic {
    pub fn new(qcqp: &Qcqp<'_>) -> Self {
        let spans = qcqp.terms.iter().flat_map(|term| qcqp.network.beam_spans(term.user));
        let site_of: Vec<usize> = spans.flat_map(|(k, span)| span.map(move |_| k)).collect();
        let amplitudes: Vec<f64> = site_of.iter().map(|&k| qcqp.network.max_power_w(k).sqrt()).collect();
        let drive: Vec<C64> =
            qcqp.terms.iter().flat_map(|term| &term.vector).zip(&amplitudes).map(|(b, a)| b * a).collect();
        let scale = drive.iter().map(C64::norm_sqr).sum::<f64>().sqrt().max(1e-100).recip();

        let (mut entries, mut first) = (Vec::new(), 0);
        for term in &qcqp.terms {
            for (i, j) in (0..term.vector.len()).flat_map(|j| (0..=j).map(move |i| (i, j))) {
                let f = term.matrix[(i, j)] * (scale * amplitudes[first + i] * amplitudes[first + j]);
                let (row, column) = (2 * (first + i), 2 * (first + j));
                entries.extend([(row, column, f.re), (row + 1, column + 1, f.re)]);
                entries.extend([(row, column + 1, -f.im), (row + 1, column, f.im)].into_iter().filter(|_| i < j));
            }
            first += term.vector.len();
        }

        let (mut selections, mut offsets, mut cones) = (Vec::new(), Vec::new(), Vec::new());
        for &k in qcqp.sites {
            let top = offsets.len();
            offsets.push(1.0);
            for variable in (0..2 * site_of.len()).filter(|variable| site_of[variable / 2] == k) {
                selections.push((offsets.len(), variable, -1.0));
                offsets.push(0.0);
            }
            cones.push(SupportedConeT::SecondOrderConeT(offsets.len() - top));
        }
        let variables = 2 * site_of.len();
        Self {
            quadratic: sparse(variables, variables, &entries),
            linear: drive.iter().flat_map(|b| [-scale * b.re, -scale * b.im]).collect(),
            constraints: sparse(offsets.len(), variables, &selections),
            offsets,
            cones,
            amplitudes,
        }
    }

    /// Clarabel's set-up, with its default settings: equilibration and symbolic factorisation.
    pub fn set_up(&self) -> DefaultSolver<f64> {
        let settings = DefaultSettings { verbose: false, ..DefaultSettings::default() };
        DefaultSolver::new(&self.quadratic, &self.linear, &self.constraints, &self.offsets, &self.cones, settings)
            .unwrap()
    }

    /// The beams in √W.
    pub fn solve(&self, solver: &mut DefaultSolver<f64>) -> Vec<C64> {
        solver.solve();
        solver
            .solution
            .x
            .chunks(2)
            .zip(&self.amplitudes)
            .map(|(x, amplitude)| C64::new(x[0], x[1]) * amplitude)
            .collect()
    }
}

fn sparse(rows: usize, columns: usize, entries: &[(usize, usize, f64)]) -> CscMatrix<f64> {
    let (i, j, values) = entries.iter().copied().filter(|entry| entry.2 != 0.0).collect();
    CscMatrix::new_from_triplets(rows, columns, i, j, values)
}

//! One user's antennas, with a linear MMSE receiver.

use crate::C64;
use crate::beamforming::{inner, price};
use crate::dense::{self, Cholesky};

/// The user receives y = Xs + a disturbance of covariance J, with a column of X per stream. The streams' errors then
/// have the covariance E = (I + G)⁻¹, where G = XᴴJ⁻¹X.
pub(crate) struct Array {
    /// LLᴴ = J.
    disturbance: Cholesky<Vec<C64>>,
    /// The columns of L⁻¹X.
    whitened: Vec<C64>,
    antennas: usize,
}

/// One stream behind its equaliser f = J⁻¹XEeₛ.
pub(crate) struct Equalised {
    /// In 1/√W.
    pub equaliser: Vec<C64>,
    /// (1 − Eₛₛ)/Eₛₛ.
    pub sinr: f64,
}

impl Array {
    /// `signals` are the N columns of X in √W, and `disturbance_w` is J, [packed](dense::packed).
    pub fn new(signals: &[C64], disturbance_w: &[f64]) -> Self {
        let (antennas, mut whitened) = (disturbance_w.len().isqrt(), signals.to_vec());
        let disturbance = Cholesky::new(dense::unpack(disturbance_w), antennas);
        whitened.chunks_exact_mut(antennas).for_each(|column| disturbance.forward(column));
        Self { disturbance, whitened, antennas }
    }

    /// Each stream's SINR, with Lᴴf.
    fn streams(&self, mut each: impl FnMut(f64, &mut [C64])) {
        let n = self.antennas;
        let (factor, mut scratch) =
            (Cholesky::new(dense::identity_plus_gram(&self.whitened, n), n), vec![C64::ZERO; 2 * n]);
        let (errors, filter) = scratch.split_at_mut(n);
        for (stream, own) in self.whitened.chunks_exact(n).enumerate() {
            if own.iter().all(|&x| x == C64::ZERO) {
                filter.fill(C64::ZERO);
                each(0.0, filter);
                continue;
            }
            errors.iter_mut().enumerate().for_each(|(other, error)| *error = f64::from(other == stream).into());
            factor.solve(errors);
            dense::combine(&self.whitened, errors, filter);
            // 1 − Eₛₛ would cancel for a weak stream.
            let sinr = inner(own, filter).re / errors[stream].re;
            each(if sinr < 0.0 { 0.0 } else { sinr }, filter);
        }
    }

    /// Adds `share`·ln(1 + SINR) to each stream's entry of `rates`.
    pub fn add_rates(&self, share: f64, rates: &mut [f64]) {
        let mut rates = rates.iter_mut();
        self.streams(|sinr, _| rates.next().into_iter().for_each(|rate| *rate += share * sinr.ln_1p()));
    }

    pub fn equalised(&self) -> Vec<Equalised> {
        let mut streams = Vec::with_capacity(self.antennas);
        self.streams(|sinr, filter| {
            self.disturbance.backward(filter);
            streams.push(Equalised { equaliser: filter.to_vec(), sinr });
        });
        streams
    }

    /// The eigenvalues and eigenvectors of G. Streams that are turned by those have them as their SINRs, and their rates
    /// add up to ln det(I + G), which is all that any receiver could get.
    pub fn modes(&self) -> (Vec<f64>, Vec<C64>) {
        dense::eigen(dense::gram(&self.whitened, self.antennas), self.antennas)
    }

    /// Takes X for a root of any gain T = XXᴴ. Returns the γ and u with Tu = γJu and uᴴJu = 1, the largest γ first.
    pub fn best_receivers(&self) -> (Vec<f64>, Vec<C64>) {
        let (gains, mut receivers) = dense::eigen(dense::square(&self.whitened, self.antennas), self.antennas);
        receivers.chunks_exact_mut(self.antennas).for_each(|receiver| self.disturbance.backward(receiver));
        (gains, receivers)
    }
}

/// Adds C = Σₛ exp(uₛ − 1)·fₛfₛᴴ to a packed matrix of `prices`, in 1/W. `equalisers` has (f, u) per stream and antenna.
pub(crate) fn add_prices(equalisers: &[(C64, f64)], prices: &mut [f64]) {
    for stream in equalisers.chunks_exact(prices.len().isqrt()) {
        dense::add_packed(prices, price(C64::ONE, stream[0].1), &Vec::from_iter(stream.iter().map(|(f, _)| *f)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Purpose, complex_normal, stream};

    #[test]
    fn a_linear_receiver_reaches_the_log_determinant_only_on_turned_streams() {
        let mut rng = stream(2, Purpose::Fading, 0);
        let [signals, others] = [10.0, 1.0].map(|size| Vec::from_iter((0..9).map(|_| complex_normal(&mut rng, size))));
        let covariance = |columns: &[C64]| {
            let mut matrix = dense::identity(3, 0.5);
            dense::add_outer_products(&mut matrix, 3, columns);
            matrix
        };
        let disturbance_w = Vec::from_iter(dense::packed(&covariance(&others), 3));
        let rates = |signals: &[C64]| {
            let mut rates = [0.0; 3];
            Array::new(signals, &disturbance_w).add_rates(1.0, &mut rates);
            rates
        };
        let log_det = |columns: &[C64]| Cholesky::new(covariance(columns), 3).log_determinant();
        let all = log_det(&[&signals[..], &others].concat());
        // Stream 0 alone is what the others leave it.
        assert!((rates(&signals)[0] - (all - log_det(&[&signals[3..], &others].concat()))).abs() < 1e-12);

        let mut turned = vec![C64::ZERO; 9];
        let (_, modes) = Array::new(&signals, &disturbance_w).modes();
        turned.chunks_mut(3).zip(modes.chunks(3)).for_each(|(column, mode)| dense::combine(&signals, mode, column));
        let capacity = all - log_det(&others);
        assert!((rates(&turned).iter().sum::<f64>() - capacity).abs() < 1e-11);
        assert!(rates(&signals).iter().sum::<f64>() < capacity - 0.1);
    }
}

//! One node's share of Stage II: what it knows, what its beams do, and its QCQP.

mod ascent;
mod balance;
mod bundle;
mod by_pilot;
mod effects;
mod explicit;
mod linear;
mod matrix;
mod moments;
pub(crate) mod objectives;
mod peer_gains;
mod problem;
mod qcqp;
pub(crate) mod quad;
mod reception;
pub(crate) mod simd;
mod sparse;
mod start;
pub(crate) mod streams;
mod wideband;

pub(crate) use ascent::{Ascent, ROUGH_TOLERANCE, StepRule};
pub(crate) use balance::{Balance, NO_CEILING, SUMS, add_sums};
pub(crate) use bundle::Bundle;
pub(crate) use effects::Effects;
pub(crate) use linear::{BASELINES, Baselines};
pub(crate) use moments::{Moments, SiteMoments};
pub(crate) use peer_gains::PeerGains;
pub(crate) use problem::{Point, Problem, TOLERANCE};
pub(crate) use qcqp::{FAILED, Qcqp, SignalTerms};
pub(crate) use reception::{Reception, price};
pub(crate) use start::matched_filters;
pub(crate) use wideband::{Filled, Goal, Wideband};

use crate::C64;

/// aᴴb. The four products are summed apart, which maps onto vector lanes with no shuffle in the loop. Sums start
/// from −0, which the compiler may drop since it changes no number.
#[inline(always)]
pub(crate) fn inner(a: &[C64], b: &[C64]) -> C64 {
    let add = |[rr, ri, ir, ii]: [f64; 4], (a, b): (&C64, &C64)| {
        [rr + a.re * b.re, ri + a.re * b.im, ir + a.im * b.re, ii + a.im * b.im]
    };
    let [rr, ri, ir, ii] = a.iter().zip(b).fold([-0.0; 4], add);
    C64::new(rr + ii, ri - ir)
}

/// ‖a‖².
#[inline(always)]
pub(crate) fn energy(a: &[C64]) -> f64 {
    let [real, imaginary] =
        a.iter().fold([-0.0; 2], |[real, imaginary], a| [real + a.re * a.re, imaginary + a.im * a.im]);
    real + imaginary
}

//! One node's share of Stage II: what it knows, what its beams do, and its QCQP.

mod kernels;
mod moments;
mod peer_gains;
mod qcqp;

pub(crate) use moments::{Effects, Moments};
pub(crate) use peer_gains::PeerGains;
pub(crate) use qcqp::{Demand, Qcqp};

use crate::C64;

/// aᴴb.
#[inline(always)]
pub(crate) fn inner(a: &[C64], b: &[C64]) -> C64 {
    a.iter().zip(b).fold(C64::ZERO, |sum, (a, b)| sum + C64::new(a.re * b.re + a.im * b.im, a.re * b.im - a.im * b.re))
}

/// ‖a‖².
#[inline(always)]
pub(crate) fn energy(a: &[C64]) -> f64 {
    a.iter().fold(0.0, |sum, a| sum + a.norm_sqr())
}

//! Four complex numbers at a time, or as many as a wider vector holds.

use crate::C64;
use crate::beamforming::simd::{LANES, Lanes, Simd};

/// The real and the imaginary parts lie apart, so that a product needs no shuffle.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct Quad<const N: usize = LANES> {
    pub re: [f64; N],
    pub im: [f64; N],
}

impl<const N: usize> Default for Quad<N> {
    #[inline(always)]
    fn default() -> Self {
        Self { re: [0.0; N], im: [0.0; N] }
    }
}

impl<const N: usize> Quad<N> {
    #[inline(always)]
    pub fn from_fn(of_lane: impl Fn(usize) -> C64) -> Self {
        let mut quad = Self::default();
        for lane in 0..N {
            quad.set(lane, of_lane(lane));
        }
        quad
    }

    /// `lane` counts modulo N, so a row or a member can name its own.
    #[inline(always)]
    pub fn get(&self, lane: usize) -> C64 {
        C64::new(self.re[lane % N], self.im[lane % N])
    }

    #[inline(always)]
    pub fn set(&mut self, lane: usize, value: C64) {
        (self.re[lane % N], self.im[lane % N]) = (value.re, value.im);
    }

    #[inline(always)]
    pub fn plus(self, simd: impl Simd<N>, other: Self) -> Self {
        Self { re: simd.add(self.re, other.re), im: simd.add(self.im, other.im) }
    }

    /// self − factor·x.
    #[inline(always)]
    pub fn minus(self, simd: impl Simd<N>, factor: C64, x: &Self) -> Self {
        let (a, b) = (simd.splat(factor.re), simd.splat(factor.im));
        Self {
            re: simd.sub(self.re, simd.sub(simd.mul(a, x.re), simd.mul(b, x.im))),
            im: simd.sub(self.im, simd.add(simd.mul(a, x.im), simd.mul(b, x.re))),
        }
    }

    /// self − conj(factor)·x.
    #[inline(always)]
    pub fn minus_conjugate(self, simd: impl Simd<N>, factor: C64, x: &Self) -> Self {
        let (a, b) = (simd.splat(factor.re), simd.splat(factor.im));
        Self {
            re: simd.sub(self.re, simd.add(simd.mul(a, x.re), simd.mul(b, x.im))),
            im: simd.sub(self.im, simd.sub(simd.mul(a, x.im), simd.mul(b, x.re))),
        }
    }

    /// self + factor·x, fused. That is half the instructions of [`minus`](Self::minus) and a longer wait, so it suits
    /// sums that run side by side.
    #[inline(always)]
    pub fn plus_fused(self, simd: impl Simd<N>, factor: C64, x: &Self) -> Self {
        let (a, b) = (simd.splat(factor.re), simd.splat(factor.im));
        Self {
            re: simd.minus_product(simd.plus_product(self.re, a, x.re), b, x.im),
            im: simd.plus_product(simd.plus_product(self.im, a, x.im), b, x.re),
        }
    }

    /// self − factor·x, fused.
    #[inline(always)]
    pub fn minus_fused(self, simd: impl Simd<N>, factor: C64, x: &Self) -> Self {
        let (a, b) = (simd.splat(factor.re), simd.splat(factor.im));
        Self {
            re: simd.plus_product(simd.minus_product(self.re, a, x.re), b, x.im),
            im: simd.minus_product(simd.minus_product(self.im, a, x.im), b, x.re),
        }
    }

    /// self − conj(factor)·x, fused.
    #[inline(always)]
    pub fn minus_conjugate_fused(self, simd: impl Simd<N>, factor: C64, x: &Self) -> Self {
        let (a, b) = (simd.splat(factor.re), simd.splat(factor.im));
        Self {
            re: simd.minus_product(simd.minus_product(self.re, a, x.re), b, x.im),
            im: simd.plus_product(simd.minus_product(self.im, a, x.im), b, x.re),
        }
    }

    /// self + conj(a)·b, lane by lane.
    #[inline(always)]
    pub fn plus_inner(self, simd: impl Simd<N>, a: &Self, b: &Self) -> Self {
        Self {
            re: simd.plus_product(simd.plus_product(self.re, a.re, b.re), a.im, b.im),
            im: simd.minus_product(simd.plus_product(self.im, a.re, b.im), a.im, b.re),
        }
    }

    /// self + ab, lane by lane.
    #[inline(always)]
    pub fn plus_product(self, simd: impl Simd<N>, a: &Self, b: &Self) -> Self {
        Self {
            re: simd.minus_product(simd.plus_product(self.re, a.re, b.re), a.im, b.im),
            im: simd.plus_product(simd.plus_product(self.im, a.re, b.im), a.im, b.re),
        }
    }

    #[inline(always)]
    pub fn conjugate(self, simd: impl Simd<N>) -> Self {
        Self { re: self.re, im: simd.mul(self.im, simd.splat(-1.0)) }
    }

    /// Re(conj(self)·other), lane by lane.
    #[inline(always)]
    pub fn real_inner(&self, simd: impl Simd<N>, other: &Self) -> [f64; N] {
        simd.plus_product(simd.mul(self.re, other.re), self.im, other.im)
    }

    /// Each lane times its own factor.
    #[inline(always)]
    pub fn times(&self, simd: impl Simd<N>, factors: [f64; N]) -> Self {
        Self { re: simd.mul(self.re, factors), im: simd.mul(self.im, factors) }
    }

    #[inline(always)]
    pub fn scaled(self, simd: impl Simd<N>, factor: f64) -> Self {
        Self { re: simd.mul(self.re, simd.splat(factor)), im: simd.mul(self.im, simd.splat(factor)) }
    }
}

/// ‖x‖² in each lane.
#[inline(always)]
pub(crate) fn energies(simd: impl Simd, x: &[Quad]) -> Lanes {
    let mut sums = simd.splat(-0.0);
    for x in x {
        sums = simd.add(sums, simd.add(simd.mul(x.re, x.re), simd.mul(x.im, x.im)));
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::beamforming::simd::Plain;

    #[test]
    fn each_lane_is_a_complex_number_of_its_own() {
        let a = Quad { re: [1.0, 2.0, 3.0, 4.0], im: [-1.0, 0.0, 5.0, 2.0] };
        let (x, factor) = (Quad { re: [2.0, -3.0, 0.0, 1.0], im: [7.0, 1.0, -2.0, 4.0] }, C64::new(2.0, -3.0));
        for lane in 0..LANES {
            assert_eq!(a.minus(Plain, factor, &x).get(lane), a.get(lane) - factor * x.get(lane));
            assert_eq!(a.minus_conjugate(Plain, factor, &x).get(lane), a.get(lane) - factor.conj() * x.get(lane));
            assert_eq!(a.plus_fused(Plain, factor, &x).get(lane), a.get(lane) + factor * x.get(lane));
            assert_eq!(a.minus_fused(Plain, factor, &x).get(lane), a.minus(Plain, factor, &x).get(lane));
            assert_eq!(
                a.minus_conjugate_fused(Plain, factor, &x).get(lane),
                a.minus_conjugate(Plain, factor, &x).get(lane)
            );
            assert_eq!(a.plus_inner(Plain, &a, &x).get(lane), a.get(lane) + a.get(lane).conj() * x.get(lane));
            assert_eq!(energies(Plain, &[a, x])[lane], a.get(lane).norm_sqr() + x.get(lane).norm_sqr());
        }
    }
}

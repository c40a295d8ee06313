//! A real number on each of N subcarriers.

use std::ops::{Add, AddAssign, Div, Mul, Sub};

use crate::beamforming::simd::Simd;

#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct Reals<const N: usize>(pub [f64; N]);

impl<const N: usize> From<f64> for Reals<N> {
    #[inline(always)]
    fn from(x: f64) -> Self {
        Self([x; N])
    }
}

impl<const N: usize> Reals<N> {
    pub const ZERO: Self = Self([0.0; N]);

    #[inline(always)]
    fn zip(self, other: impl Into<Self>, f: impl Fn(f64, f64) -> f64) -> Self {
        let (mut a, b) = (self.0, other.into().0);
        for lane in 0..N {
            a[lane] = f(a[lane], b[lane]);
        }
        Self(a)
    }

    #[inline(always)]
    pub fn map(self, f: impl Fn(f64) -> f64) -> Self {
        self.zip(0.0, |a, _| f(a))
    }

    /// Here and in [`min`](Self::min), a lane that is no number gives `other`.
    #[inline(always)]
    pub fn max(self, other: impl Into<Self>) -> Self {
        self.zip(other, |a, b| if a > b { a } else { b })
    }

    #[inline(always)]
    pub fn min(self, other: impl Into<Self>) -> Self {
        self.zip(other, |a, b| if a < b { a } else { b })
    }

    /// 1 where it is above `other`, and 0 elsewhere.
    #[inline(always)]
    pub fn exceeds(self, other: impl Into<Self>) -> Self {
        self.zip(other, |a, b| if a > b { 1.0 } else { 0.0 })
    }

    /// 1 where it is 0, and 0 elsewhere.
    #[inline(always)]
    pub fn is_zero(self) -> Self {
        self.map(|a| if a == 0.0 { 1.0 } else { 0.0 })
    }

    /// Whether some lane is above 0.
    #[inline(always)]
    pub fn any(self) -> bool {
        self.0.iter().any(|&a| a > 0.0)
    }

    /// `then` where it is above 0, and `otherwise` elsewhere.
    #[inline(always)]
    pub fn choose(self, then: Self, mut otherwise: Self) -> Self {
        for lane in 0..N {
            otherwise.0[lane] = if self.0[lane] > 0.0 { then.0[lane] } else { otherwise.0[lane] };
        }
        otherwise
    }

    /// self/divisor, and 0 where the divisor is not positive.
    #[inline(always)]
    pub fn over(self, divisor: Self) -> Self {
        (self / divisor).zip(divisor, |quotient, divisor| if divisor > 0.0 { quotient } else { 0.0 })
    }

    /// The product, for a loop that has little else in it. Given plain numbers, the compiler would put the loop's turns into
    /// the lanes, and gather each from memory.
    #[inline(always)]
    pub fn times(self, simd: impl Simd<N>, other: impl Into<Self>) -> Self {
        Self(simd.mul(self.0, other.into().0))
    }

    /// self + ab, fused.
    #[inline(always)]
    pub fn plus_product(self, simd: impl Simd<N>, a: Self, b: impl Into<Self>) -> Self {
        Self(simd.plus_product(self.0, a.0, b.into().0))
    }

    #[inline(always)]
    pub fn recip(self) -> Self {
        self.map(f64::recip)
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        self.map(f64::sqrt)
    }
}

macro_rules! operators {
    ($($trait:ident $method:ident $operator:tt,)+) => {$(
        impl<const N: usize, T: Into<Self>> $trait<T> for Reals<N> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: T) -> Self {
                self.zip(other, |a, b| a $operator b)
            }
        }
    )+};
}

operators! { Add add +, Sub sub -, Mul mul *, Div div /, }

impl<const N: usize> AddAssign for Reals<N> {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// Σ ab.
#[inline(always)]
pub(super) fn dot<const N: usize>(simd: impl Simd<N>, a: &[Reals<N>], b: &[impl Into<Reals<N>> + Copy]) -> Reals<N> {
    let mut sum = Reals::ZERO;
    for (a, b) in a.iter().zip(b) {
        sum = sum.plus_product(simd, *a, *b);
    }
    sum
}

/// sums ← sums + factor·x.
#[inline(always)]
pub(super) fn add_multiple<const N: usize>(
    simd: impl Simd<N>,
    sums: &mut [Reals<N>],
    factor: Reals<N>,
    x: &[impl Into<Reals<N>> + Copy],
) {
    for (sum, x) in sums.iter_mut().zip(x) {
        *sum = sum.plus_product(simd, factor, *x);
    }
}

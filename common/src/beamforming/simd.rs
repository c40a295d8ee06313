//! Vector code chosen at run time.
//!
//! The order of every addition is fixed, and so is what is fused. So each instruction set gives the bits of the plain
//! version. Nodes on different machines therefore agree exactly.

pub(crate) const LANES: usize = 4;

pub(crate) type Lanes = [f64; LANES];

/// Arithmetic on four doubles. Left to itself, the compiler pairs up the wrong lanes of complex numbers.
pub(crate) trait Simd: Copy {
    fn splat(self, x: f64) -> Lanes;
    fn add(self, a: Lanes, b: Lanes) -> Lanes;
    fn sub(self, a: Lanes, b: Lanes) -> Lanes;
    fn mul(self, a: Lanes, b: Lanes) -> Lanes;
    /// sum + ab and sum − ab, with one rounding.
    fn plus_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes;
    fn minus_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes;
    /// The [`total`] of each of four.
    fn totals(self, of: [Lanes; LANES]) -> Lanes;
}

/// The sum of the lanes.
#[inline(always)]
pub(crate) fn total([a, b, c, d]: Lanes) -> f64 {
    (a + b) + (c + d)
}

/// For any processor.
#[derive(Clone, Copy)]
pub(crate) struct Plain;

macro_rules! implement_simd {
    ($($method:ident $operator:tt $avx:ident,)+) => {
        impl Simd for Plain {
            #[inline(always)]
            fn splat(self, x: f64) -> Lanes {
                [x; 4]
            }
            $(#[inline(always)]
            fn $method(self, a: Lanes, b: Lanes) -> Lanes {
                [a[0] $operator b[0], a[1] $operator b[1], a[2] $operator b[2], a[3] $operator b[3]]
            })+
            #[inline(never)]
            fn plus_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
                [0, 1, 2, 3].map(|i| a[i].mul_add(b[i], sum[i]))
            }
            #[inline(never)]
            fn minus_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
                self.plus_product(sum, a.map(|a| -a), b)
            }
            #[inline(always)]
            fn totals(self, [a, b, c, d]: [Lanes; LANES]) -> Lanes {
                [total(a), total(b), total(c), total(d)]
            }
        }

        #[cfg(target_arch = "x86_64")]
        impl Simd for pulp::x86::V3 {
            #[inline(always)]
            fn splat(self, x: f64) -> Lanes {
                pulp::cast(self.splat_f64x4(x))
            }
            $(#[inline(always)]
            fn $method(self, a: Lanes, b: Lanes) -> Lanes {
                pulp::cast(self.$avx(pulp::cast(a), pulp::cast(b)))
            })+
            #[inline(always)]
            fn plus_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
                pulp::cast(self.fma._mm256_fmadd_pd(pulp::cast(a), pulp::cast(b), pulp::cast(sum)))
            }
            #[inline(always)]
            fn minus_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
                pulp::cast(self.fma._mm256_fnmadd_pd(pulp::cast(a), pulp::cast(b), pulp::cast(sum)))
            }
            #[inline(always)]
            fn totals(self, [a, b, c, d]: [Lanes; LANES]) -> Lanes {
                let ab = self.avx._mm256_hadd_pd(pulp::cast(a), pulp::cast(b));
                let cd = self.avx._mm256_hadd_pd(pulp::cast(c), pulp::cast(d));
                let [low, high] = [self.avx._mm256_permute2f128_pd::<0x20>(ab, cd), self.avx._mm256_permute2f128_pd::<0x31>(ab, cd)];
                pulp::cast(self.avx._mm256_add_pd(low, high))
            }
        }
    };
}

implement_simd! {
    add + add_f64x4,
    sub - sub_f64x4,
    mul * mul_f64x4,
}

/// Runs `$body`, with all that it inlines, in AVX2 if this processor has it and in plain code otherwise.
macro_rules! vectorised {
    (|$simd:pat_param| $body:expr) => {
        match $crate::beamforming::simd::avx2() {
            #[cfg(target_arch = "x86_64")]
            Some(avx2) => $crate::beamforming::simd::with_avx2(
                avx2,
                #[inline(always)]
                |$simd| $body,
            ),
            _ => $crate::beamforming::simd::with_plain(|$simd| $body),
        }
    };
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(crate) fn avx2() -> Option<pulp::x86::V3> {
    #[cfg(test)]
    if tests::PLAIN.get() {
        return None;
    }
    pulp::x86::V3::try_new()
}

#[cfg(not(target_arch = "x86_64"))]
pub(crate) fn avx2() -> Option<Plain> {
    None
}

/// The `FnOnce` bound matters: a closure of another kind is called through a shim that is not inlined, and so is
/// compiled without the wider instructions.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(crate) fn with_avx2<T>(avx2: pulp::x86::V3, body: impl FnOnce(pulp::x86::V3) -> T) -> T {
    avx2.vectorize(
        #[inline(always)]
        move || body(avx2),
    )
}

#[inline(never)]
pub(crate) fn with_plain<T>(body: impl FnOnce(Plain) -> T) -> T {
    body(Plain)
}

/// Runs `$body` with `$n` as a constant where it is small, so that the compiler unrolls its loops.
macro_rules! unrolled {
    ($size:expr, |$n:ident| $body:expr) => {
        unrolled!($size, |$n| $body, 1 2 3 4 5 6 7 8)
    };
    ($size:expr, |$n:ident| $body:expr, $($small:literal)+) => {
        match $size {
            $($small => { let $n = $small; $body })+
            $n => $body,
        }
    };
}

pub(crate) use {unrolled, vectorised};

#[cfg(test)]
pub(super) mod tests {
    use std::cell::Cell;

    use crate::network::Scenario;
    use crate::{Key, Settings, pilots, rounds};

    thread_local!(pub static PLAIN: Cell<bool> = const { Cell::new(false) });

    #[test]
    fn vector_code_gives_the_bits_of_the_plain_code() {
        for (seed, settings) in (0..10).flat_map(|seed| [(seed, Settings::default()), (seed, Settings::best())]) {
            let drop = Scenario { cells: 1 + seed as usize % 5, ..Scenario::default() }.draw(seed).unwrap();
            let plan = pilots::schedule(drop.network(), &settings, Key(seed)).unwrap();
            let [plain, vector] = [true, false].map(|plain| {
                PLAIN.set(plain);
                rounds::solve(&drop, &plan, &settings, Key(seed), || false).unwrap()
            });
            assert_eq!(plain, vector);
        }
    }
}

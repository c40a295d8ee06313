//! Vector code chosen at run time.
//!
//! The order of every addition is fixed, and so is what is fused. So each instruction set gives the bits of the plain
//! version. Nodes on different machines therefore agree exactly.

pub(crate) const LANES: usize = 4;

pub(crate) type Lanes = [f64; LANES];

/// Arithmetic on N doubles. Left to itself, the compiler pairs up the wrong lanes of complex numbers.
pub(crate) trait Simd<const N: usize = LANES>: Copy + Sync {
    /// Runs `body`, with all that it inlines, in these instructions. The `FnOnce` bound matters: a closure of another kind is
    /// called through a shim that is not inlined, and so is compiled without them.
    fn run<T>(self, body: impl FnOnce(Self) -> T) -> T;
    fn splat(self, x: f64) -> [f64; N];
    fn add(self, a: [f64; N], b: [f64; N]) -> [f64; N];
    fn sub(self, a: [f64; N], b: [f64; N]) -> [f64; N];
    fn mul(self, a: [f64; N], b: [f64; N]) -> [f64; N];
    /// sum + ab and sum − ab, with one rounding.
    fn plus_product(self, sum: [f64; N], a: [f64; N], b: [f64; N]) -> [f64; N];
    fn minus_product(self, sum: [f64; N], a: [f64; N], b: [f64; N]) -> [f64; N];
    /// The [`total`] of each of four.
    #[inline(always)]
    fn totals(self, [a, b, c, d]: [Lanes; LANES]) -> Lanes {
        [total(a), total(b), total(c), total(d)]
    }
}

/// The sum of the lanes.
#[inline(always)]
pub(crate) fn total([a, b, c, d]: Lanes) -> f64 {
    (a + b) + (c + d)
}

/// For any processor.
#[derive(Clone, Copy)]
pub(crate) struct Plain;

macro_rules! lane_by_lane {
    ($($method:ident $operator:tt),+) => {$(
        #[inline(always)]
        fn $method(self, a: Lanes, b: Lanes) -> Lanes {
            [a[0] $operator b[0], a[1] $operator b[1], a[2] $operator b[2], a[3] $operator b[3]]
        }
    )+};
}

impl Simd for Plain {
    #[inline(never)]
    fn run<T>(self, body: impl FnOnce(Self) -> T) -> T {
        body(self)
    }

    #[inline(always)]
    fn splat(self, x: f64) -> Lanes {
        [x; LANES]
    }

    lane_by_lane!(add +, sub -, mul *);

    // On x86 a plain fused product is a call, and inlining four of them everywhere only lengthens the build.
    #[cfg_attr(target_arch = "x86_64", inline(never))]
    #[cfg_attr(not(target_arch = "x86_64"), inline(always))]
    fn plus_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
        [0, 1, 2, 3].map(|i| a[i].mul_add(b[i], sum[i]))
    }

    #[cfg_attr(target_arch = "x86_64", inline(never))]
    #[cfg_attr(not(target_arch = "x86_64"), inline(always))]
    fn minus_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
        self.plus_product(sum, a.map(|a| -a), b)
    }
}

/// The methods of [`Simd`] for N lanes, from the name of each one's instruction.
#[cfg(target_arch = "x86_64")]
macro_rules! instructions {
    ($n:literal, $splat:ident, $($method:ident $plain:ident),+; $($fused:ident $set:ident.$name:ident),+) => {
        #[inline(always)]
        fn run<T>(self, body: impl FnOnce(Self) -> T) -> T {
            self.vectorize(#[inline(always)] move || body(self))
        }
        #[inline(always)]
        fn splat(self, x: f64) -> [f64; $n] {
            pulp::cast(self.$splat(x))
        }
        $(#[inline(always)]
        fn $method(self, a: [f64; $n], b: [f64; $n]) -> [f64; $n] {
            pulp::cast(self.$plain(pulp::cast(a), pulp::cast(b)))
        })+
        $(#[inline(always)]
        fn $fused(self, sum: [f64; $n], a: [f64; $n], b: [f64; $n]) -> [f64; $n] {
            pulp::cast(self.$set.$name(pulp::cast(a), pulp::cast(b), pulp::cast(sum)))
        })+
    };
}

#[cfg(target_arch = "x86_64")]
impl Simd for pulp::x86::V3 {
    instructions!(4, splat_f64x4, add add_f64x4, sub sub_f64x4, mul mul_f64x4;
        plus_product fma._mm256_fmadd_pd, minus_product fma._mm256_fnmadd_pd);

    #[inline(always)]
    fn totals(self, [a, b, c, d]: [Lanes; LANES]) -> Lanes {
        let ab = self.avx._mm256_hadd_pd(pulp::cast(a), pulp::cast(b));
        let cd = self.avx._mm256_hadd_pd(pulp::cast(c), pulp::cast(d));
        let [low, high] =
            [self.avx._mm256_permute2f128_pd::<0x20>(ab, cd), self.avx._mm256_permute2f128_pd::<0x31>(ab, cd)];
        pulp::cast(self.avx._mm256_add_pd(low, high))
    }
}

#[cfg(target_arch = "x86_64")]
impl Simd<8> for pulp::x86::V4 {
    instructions!(8, splat_f64x8, add add_f64x8, sub sub_f64x8, mul mul_f64x8;
        plus_product avx512f._mm512_fmadd_pd, minus_product avx512f._mm512_fnmadd_pd);
}

/// Gives `$body` AVX2 if this processor has it, and plain code otherwise. It must still [`run`](Simd::run) them.
macro_rules! with_four_lanes {
    (|$simd:ident| $body:expr) => {
        match $crate::beamforming::simd::avx2() {
            #[cfg(target_arch = "x86_64")]
            Some($simd) => $body,
            _ => {
                let $simd = $crate::beamforming::simd::Plain;
                $body
            }
        }
    };
}

/// The same with AVX-512 first, for work whose result does not depend on the number of lanes.
macro_rules! with_most_lanes {
    (|$simd:ident| $body:expr) => {
        match $crate::beamforming::simd::avx512() {
            #[cfg(target_arch = "x86_64")]
            Some($simd) => $body,
            _ => $crate::beamforming::simd::with_four_lanes!(|$simd| $body),
        }
    };
}

/// Runs `$body` in the instructions that it names, or else [`with_four_lanes`].
macro_rules! vectorised {
    (|$simd:pat_param| $body:expr) => {
        $crate::beamforming::simd::with_four_lanes!(|four| $crate::beamforming::simd::vectorised!(four, |$simd| $body))
    };
    ($instructions:ident, |$simd:pat_param| $body:expr) => {
        $crate::beamforming::simd::Simd::run(
            $instructions,
            #[inline(always)]
            |$simd| $body,
        )
    };
}

macro_rules! detection {
    ($($name:ident $set:ident $bits:literal),+) => {$(
        #[cfg(target_arch = "x86_64")]
        #[inline(always)]
        pub(crate) fn $name() -> Option<pulp::x86::$set> {
            #[cfg(test)]
            if tests::WIDEST_BITS.get() < $bits {
                return None;
            }
            pulp::x86::$set::try_new()
        }

        #[cfg(not(target_arch = "x86_64"))]
        pub(crate) fn $name() -> Option<Plain> {
            None
        }
    )+};
}

detection!(avx2 V3 256, avx512 V4 512);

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

pub(crate) use {unrolled, vectorised, with_four_lanes, with_most_lanes};

#[cfg(test)]
pub(crate) mod tests {
    use std::cell::Cell;

    use crate::network::Scenario;
    use crate::{Key, Settings, pilots, rounds};

    thread_local!(pub static WIDEST_BITS: Cell<u32> = const { Cell::new(512) });

    /// Asserts that `work` on this thread gives the same in plain code and in each instruction set of this processor.
    pub fn assert_same_bits<T: PartialEq + std::fmt::Debug>(work: impl Fn() -> T) {
        let [plain, avx2, avx512] = [64, 256, 512].map(|bits| {
            WIDEST_BITS.set(bits);
            work()
        });
        assert_eq!([&plain, &plain], [&avx2, &avx512]);
    }

    #[test]
    fn vector_code_gives_the_bits_of_the_plain_code() {
        for (seed, settings) in (0..10).flat_map(|seed| [(seed, Settings::default()), (seed, Settings::best())]) {
            let drop = Scenario { cells: 1 + seed as usize % 5, ..Scenario::default() }.draw(seed).unwrap();
            let plan = pilots::schedule(drop.network(), &settings, Key(seed)).unwrap();
            assert_same_bits(|| rounds::solve(&drop, &plan, &settings, Key(seed), || false).unwrap());
        }
    }
}

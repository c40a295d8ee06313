//! How a file stores one number.

use hcran_common::C64;

/// One real number.
#[derive(Clone, Copy, Debug)]
pub(super) struct Scalar {
    kind: ScalarKind,
    pub bytes: usize,
    big_endian: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ScalarKind {
    Float,
    Signed,
    Unsigned,
}

impl Scalar {
    pub fn new(kind: ScalarKind, bytes: usize, big_endian: bool) -> Option<Self> {
        let exists = matches!((kind, bytes), (_, 2 | 4 | 8) | (ScalarKind::Signed | ScalarKind::Unsigned, 1));
        exists.then_some(Self { kind, bytes, big_endian })
    }

    /// The number at the start of `bytes`.
    pub fn decode(self, bytes: &[u8]) -> f64 {
        let (own, append) = (bytes[..self.bytes].iter(), |bits: u64, byte: &u8| bits << 8 | u64::from(*byte));
        let bits = if self.big_endian { own.fold(0, append) } else { own.rev().fold(0, append) };
        let spare = 64 - 8 * self.bytes;
        match self.kind {
            ScalarKind::Float if self.bytes == 2 => half_precision(bits as u16),
            ScalarKind::Float if self.bytes == 4 => f32::from_bits(bits as u32).into(),
            ScalarKind::Float => f64::from_bits(bits),
            ScalarKind::Signed => (((bits << spare) as i64) >> spare) as f64,
            ScalarKind::Unsigned => bits as f64,
        }
    }
}

/// A sign, 5 bits of exponent and 10 of fraction.
fn half_precision(bits: u16) -> f64 {
    let fraction = f64::from(bits & 0x3FF) / 1024.0;
    let size = match i32::from(bits >> 10 & 0x1F) {
        0 => fraction * 2_f64.powi(-14),
        31 if fraction == 0.0 => f64::INFINITY,
        31 => f64::NAN,
        exponent => (1.0 + fraction) * 2_f64.powi(exponent - 15),
    };
    if bits >> 15 == 1 { -size } else { size }
}

/// One entry: its real part and any imaginary one, each at an offset within `bytes`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Element {
    pub bytes: usize,
    real: (usize, Scalar),
    imaginary: Option<(usize, Scalar)>,
}

impl Element {
    pub fn real(scalar: Scalar) -> Self {
        Self { bytes: scalar.bytes, real: (0, scalar), imaginary: None }
    }

    pub fn complex(part: Scalar) -> Self {
        Self { bytes: 2 * part.bytes, real: (0, part), imaginary: Some((part.bytes, part)) }
    }

    /// A record of two `fields`, each a name, an offset and a type, that are named as a real and an imaginary part.
    pub fn of_record(bytes: usize, fields: &[(&str, usize, Scalar)]) -> Option<Self> {
        let [a, b] = *fields else { return None };
        let fits = |(_, offset, scalar): (&str, usize, Scalar)| offset.saturating_add(scalar.bytes) <= bytes;
        let (real, imaginary) =
            [(a, b), (b, a)].into_iter().find(|(real, other)| super::names::are_parts(real.0, other.0))?;
        let element = Self { bytes, real: (real.1, real.2), imaginary: Some((imaginary.1, imaginary.2)) };
        (fits(a) && fits(b) && bytes <= 16).then_some(element)
    }

    pub fn is_complex(self) -> bool {
        self.imaginary.is_some()
    }

    /// Whether it is too coarse for a channel with its path loss.
    pub fn is_half_precision(self) -> bool {
        self.real.1.kind == ScalarKind::Float && self.real.1.bytes == 2
    }

    pub fn decode(self, raw: &[u8]) -> Vec<C64> {
        let part = |entry: &[u8], (offset, scalar): (usize, Scalar)| scalar.decode(&entry[offset..]);
        let number = |entry: &[u8]| C64::new(part(entry, self.real), self.imaginary.map_or(0.0, |at| part(entry, at)));
        raw.chunks_exact(self.bytes).map(number).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_precision_has_its_smallest_and_largest_numbers() {
        let found = [0x0001, 0x3C00, 0xD500, 0x7BFF, 0xFC00].map(half_precision);
        assert_eq!(found, [2_f64.powi(-24), 1.0, -80.0, 65_504.0, f64::NEG_INFINITY]);
    }
}

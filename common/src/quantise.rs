//! O-RAN block floating point for the RRHs' beam weights.

use std::ops::RangeInclusive;

use crate::beamforming::energy;
use crate::network::{Network, SiteKind};
use crate::{C64, Invalid, Settings, rates};

/// The widths of a mantissa, sign included.
pub const BITS: RangeInclusive<u32> = 2..=16;

/// The integer that stands for an amplitude of √Pₖ.
const FULL_SCALE: f64 = 32_768.0;

/// One user's weights at one RRH: w = mantissa·2^exponent / 2¹⁵ · √Pₖ.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlockFloat {
    /// The RRH's index among the sites.
    pub site: usize,
    /// The user's index; with several antennas, the stream's among the [`Network::users`].
    pub user: usize,
    /// Shared by all its mantissas.
    pub exponent: u32,
    /// I and Q per antenna.
    pub mantissas: Vec<[i16; 2]>,
}

impl BlockFloat {
    /// The weights in √W.
    pub fn weights(&self, network: &Network) -> Vec<C64> {
        let step = f64::from(self.exponent).exp2() / FULL_SCALE * network.max_power_w(self.site).sqrt();
        self.mantissas.iter().map(|&[i, q]| C64::new(i.into(), q.into()) * step).collect()
    }

    /// As in section extension 1: a byte with the exponent, then I and Q per antenna, `bits` wide in two's complement
    /// with the most significant bit first, padded to a byte.
    pub fn to_bytes(&self, bits: u32) -> Vec<u8> {
        let stream: Vec<u8> = self
            .mantissas
            .iter()
            .flatten()
            .flat_map(|&x| (0..bits.min(16)).rev().map(move |bit| (x >> bit & 1) as u8))
            .collect();
        let byte = |eight: &[u8]| eight.iter().fold(0, |byte, bit| byte << 1 | bit) << (8 - eight.len());
        std::iter::once(self.exponent as u8).chain(stream.chunks(8).map(byte)).collect()
    }

    /// The inverse of [`to_bytes`](Self::to_bytes), for the blocks of all users of `site`, one after another.
    pub fn from_bytes(network: &Network, site: usize, bits: u32, bytes: &[u8]) -> Result<Vec<Self>, Invalid> {
        Self::of_layers(network, site, network.served_by(site), bits, bytes)
    }

    /// The same for some of those `users`.
    #[doc(hidden)]
    pub fn of_layers(
        network: &Network,
        site: usize,
        users: &[usize],
        bits: u32,
        bytes: &[u8],
    ) -> Result<Vec<Self>, Invalid> {
        Invalid::unless_within("bits", bits, BITS)?;
        let (antennas, width) = (network.sites()[site].antennas, bits as usize);
        let size = 1 + (2 * antennas * width).div_ceil(8);
        Invalid::unless_length("blocks", bytes.len(), users.len() * size, "byte of each user's block")?;
        let block = |(&user, bytes): (&usize, &[u8])| {
            let bit = |at: usize| i16::from(bytes[1 + at / 8] >> (7 - at % 8) & 1);
            // Starting from the negated sign bit extends the sign.
            let mantissa =
                |index: usize| (1..width).fold(-bit(index * width), |x, place| x << 1 | bit(index * width + place));
            let mantissas = (0..antennas).map(|antenna| [mantissa(2 * antenna), mantissa(2 * antenna + 1)]).collect();
            Self { site, user, exponent: u32::from(bytes[0] & 0xF), mantissas }
        };
        Ok(users.iter().zip(bytes.chunks_exact(size)).map(block).collect())
    }
}

/// Quantises the weights of one RRH, given per user that it serves, to `bits` in [`BITS`].
///
/// Mantissas are rounded to nearest. If that takes the site over its power limit, all its weights are turned down
/// by the least of a rising series of back-offs that fits.
pub fn site_weights(network: &Network, site: usize, weights: &[&[C64]], bits: u32) -> Result<Vec<BlockFloat>, Invalid> {
    Invalid::unless_within("‹weight_bits›", bits, BITS)?;
    let (limit_w, highest) = (network.max_power_w(site), f64::from((1_u32 << (bits - 1)) - 1));
    let block = |user: usize, weights: &[C64], scale: f64| {
        let peak = scale * weights.iter().map(|w| w.re.abs().max(w.im.abs())).fold(0.0, f64::max);
        let exponent = (0..16 - bits).find(|&e| (peak / f64::from(1_u32 << e)).round() <= highest).unwrap_or(16 - bits);
        let mantissa =
            |x: f64| (x * scale / f64::from(1_u32 << exponent)).round().clamp(-highest - 1.0, highest) as i16;
        BlockFloat {
            site,
            user,
            exponent,
            mantissas: weights.iter().map(|w| [mantissa(w.re), mantissa(w.im)]).collect(),
        }
    };
    let mut back_off: f64 = 0.0;
    loop {
        let scale = (1.0 - back_off).max(0.0) * FULL_SCALE / limit_w.sqrt();
        let blocks: Vec<BlockFloat> =
            network.served_by(site).iter().zip(weights).map(|(&m, w)| block(m, w, scale)).collect();
        if back_off >= 1.0 || blocks.iter().map(|block| energy(&block.weights(network))).sum::<f64>() <= limit_w {
            return Ok(blocks);
        }
        back_off = (1.25 * back_off).max(0.25 / FULL_SCALE);
    }
}

/// Quantises every RRH's part of `beams` in place, and returns the integers RRH after RRH. An MBS has no fronthaul,
/// so its beams stay as they are.
pub fn beams(network: &Network, beams: &mut [Vec<C64>], bits: u32) -> Result<Vec<BlockFloat>, Invalid> {
    Invalid::unless_within("‹weight_bits›", bits, BITS)?;
    rates::check_shape(network, beams)?;
    let mut blocks = Vec::new();
    for &site in network.roster().sites().iter().filter(|&&k| network.sites()[k].kind == SiteKind::Rrh) {
        let span = |user: usize| network.beam_spans(user).find(|(k, _)| *k == site).map_or(0..0, |(_, span)| span);
        let weights: Vec<&[C64]> = network.served_by(site).iter().map(|&m| &beams[m][span(m)]).collect();
        for block in site_weights(network, site, &weights, bits)? {
            beams[block.user][span(block.user)].copy_from_slice(&block.weights(network));
            blocks.push(block);
        }
    }
    Ok(blocks)
}

/// [`beams`], with the integers of those streams alone that the `settings` allow. Each is a layer on the fronthaul.
#[doc(hidden)]
pub fn streams(
    network: &Network,
    settings: &Settings,
    all: &mut [Vec<C64>],
    bits: u32,
) -> Result<Vec<BlockFloat>, Invalid> {
    Ok(beams(network, all, bits)?.into_iter().filter(|block| network.has_stream(block.user, settings)).collect())
}

//! Channels that are given as paths with delays.

pub(super) mod quadriga;

use hcran_common::Invalid;
use hcran_common::network::limits;

use super::Request;
use super::axes::Axis;
use super::view::View;
use crate::arrays::{Array, ArrayFile};

const NAMES: [&str; 7] = ["tau", "delays", "delay", "Delays", "toa", "ToA", "TAU"];
/// No radio path is this long, so larger delays are not in seconds.
const LONGEST_S: f64 = 0.5;

/// τ of each path, and the frequencies at which the paths are summed.
pub(super) struct Delays {
    seconds: Array,
    pub view: View,
    pub frequencies_hz: Vec<f64>,
}

impl Delays {
    /// The name and the array of the delays that the file has beside the variable `of`.
    pub fn beside(file: &ArrayFile, of: &str) -> Option<(String, Array)> {
        file.beside(of, &NAMES)
            .and_then(|(name, array)| Some((name, array.ok().filter(|array| array.values.len() > 1)?)))
    }

    /// The axes of `delays`, if they are those of `paths` but for some that a delay need not depend on.
    pub fn axes(delays: &Array, paths: &View, matlab: bool) -> Option<View> {
        use Axis::{Antenna, Realisation, UserAntenna};
        let optional: [&[Axis]; 4] =
            [&[], &[Realisation], &[Antenna, UserAntenna], &[Antenna, UserAntenna, Realisation]];
        optional.iter().find_map(|left_out| {
            let names = Vec::from_iter(paths.names().filter(|axis| *axis != Axis::Part && !left_out.contains(axis)));
            View::matching(&names, delays, matlab, |axis| paths.length(axis))
        })
    }

    pub fn new(seconds: Array, view: View, request: &Request) -> Result<Self, Invalid> {
        let frequencies_hz = request.frequencies_hz.clone().unwrap_or(vec![0.0]);
        Invalid::unless_within("number of ‹frequencies›", frequencies_hz.len(), limits::SUBCARRIERS)?;
        if let Some(hz) = frequencies_hz.iter().find(|hz| !(0.0..5e9).contains(&hz.abs())) {
            return Err(Invalid::field("‹frequencies›", hz, "offsets from the carrier in Hz, below 5e9"));
        }
        let is_long = |delay: &&f64| delay.is_finite() && **delay > LONGEST_S && frequencies_hz != [0.0];
        if let Some(delay) = seconds.values.iter().map(|delay| &delay.re).find(is_long) {
            return Err(Invalid::field("delays", delay, "seconds"));
        }
        Ok(Self { seconds, view, frequencies_hz })
    }

    /// τ in seconds, from the offset of a link's `first`.
    #[inline]
    pub fn of(&self, first: usize, path: usize, antenna: usize) -> f64 {
        self.seconds.values[first + self.view.offset(&[(Axis::Path, path), (Axis::Antenna, antenna)])].re
    }
}

//! Channels that are given as paths with delays.

pub(super) mod quadriga;

use hcran_common::Invalid;
use hcran_common::network::limits;

use super::Request;
use super::axes::{Axes, Axis};
use super::doubts::LEAST_LIKENESS;
use super::samples::Entries;
use super::source::Found;
use super::table::words;
use super::view::View;
use crate::arrays::{Array, ArrayFile, Taken};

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

    /// Taps lie 1/W apart, and give as many subcarriers across the band W, from the carrier up. W is the unit here.
    pub fn of_taps(taps: usize) -> Result<Self, Invalid> {
        Invalid::unless_within("number of taps", taps, limits::SUBCARRIERS)?;
        let seconds = Array::new(vec![taps], (0..taps).map(|tap| (tap as f64).into()).collect(), false)?;
        let frequencies_hz = (0..taps).map(|tone| tone as f64 / taps as f64).collect();
        Ok(Self { view: View::new(&[Axis::Path], seconds.axes()), seconds, frequencies_hz })
    }

    /// τ in seconds, from the offset of a link's `first`.
    #[inline]
    pub fn of(&self, first: usize, path: usize, antenna: usize) -> f64 {
        self.seconds.values[first + self.view.offset(&[(Axis::Path, path), (Axis::Antenna, antenna)])].re
    }
}

/// Whether `taken` holds paths, where it fits a tool's `layout` of subcarriers and the delays fit its layout of paths.
/// People save the delays beside a frequency response too, and the lengths may agree by chance.
pub(super) fn are_meant(taken: &Taken, view: &View, layout: &Axes, request: &Request, found: &mut Found) -> bool {
    let name = taken.name.rsplit(['.', '/']).next().unwrap_or_default();
    // Sionna's paths stand where its time steps do, and DeepMIMO's where its subcarriers do.
    let (tool, paths, after) = match layout.has(Axis::Realisation) {
        true => ("sionna", view.length(Axis::Realisation), view.length(Axis::Subcarrier)),
        false => ("deepmimo", view.length(Axis::Subcarrier), 1),
    };
    if words::has_word(name, &["a", "cir", "path", "coeff", "coefficient"]) {
        return true;
    }
    let are_alike = || {
        let users = request.chosen_users(view.length(Axis::User)).ok()?;
        let samples = Entries { array: &taken.array, view, request }.gather(&users, None).ok()?;
        // Paths differ in power too, which this measure counts against them.
        Some(samples.likeness(after, f64::midpoint)? >= LEAST_LIKENESS)
    };
    let is_asked_for = request.frequencies_hz.is_some();
    let seems_a_response = words::has_word(name, &["cfr", "freq", "frequency", "ofdm"])
        || match paths {
            1 => !is_asked_for && after > 1 && !request.all_realisations && request.realisation <= Some(0),
            // So few numbers are often alike by chance.
            2 | 3 if after == 1 => false,
            _ => are_alike() == Some(true),
        };
    if seems_a_response && !is_asked_for {
        found.warnings.push(format!(
            "it is read as a frequency response, without the delays beside it; if it holds paths, give ‹layout› {tool}-cir"
        ));
        return false;
    }
    if seems_a_response || (after > 1 && !is_asked_for) {
        found.warnings.push(format!(
            "it is read as paths, since the delays beside it fit; if it is a frequency response, save it without them, and \
             if not, give ‹layout› {tool}-cir"
        ));
    }
    true
}

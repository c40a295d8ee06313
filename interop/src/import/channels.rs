//! Sites, with their channels and gains, from one array.

use hcran_common::network::SiteKind;
use hcran_common::{C64, Invalid};

use super::axes::{Axes, Axis, Tool};
use super::paths::{self, Delays, quadriga};
use super::samples::{Entries, Samples};
use super::source::{Found, FoundSite, Reading};
use super::view::{View, choose};
use super::{Covariance, Request, cell_free, covariances, doubts, positions};
use crate::arrays::{Array, ArrayFile, Taken};

/// DeepMIMO's default.
pub(super) const TOTAL_SUBCARRIERS: usize = 512;

/// An array of channels whose axes are known.
pub(super) struct Channels<'a> {
    pub file: &'a ArrayFile,
    pub taken: &'a Taken,
    pub layout: &'a Axes,
    pub view: View,
    pub reading: Reading<'a>,
}

/// From a file's numbers to h.
#[derive(Clone, Copy)]
pub(super) struct Convention {
    conjugates: bool,
    /// The factor on amplitudes.
    pub scale: f64,
}

impl Convention {
    pub fn new(layout: &Axes, request: &Request, found: &mut Found) -> Result<Self, Invalid> {
        let conjugates = request.conjugate.or(layout.conjugates()).ok_or_else(|| {
            Invalid::new("it is ambiguous whether the array follows y = Hx or y = hᴴw; give ‹conjugate› yes for the first, or no")
        })?;
        if layout.conjugates().is_some_and(|usual| usual != conjugates) {
            found.warnings.push(
                "‹conjugate› overrides this layout's convention; if that is wrong, so are the exported beams"
                    .to_owned(),
            );
        }
        let is_divided = layout.tool == Some(Tool::DeepMimo) && !layout.has(Axis::Path);
        let total = request.total_subcarriers.unwrap_or(if is_divided { TOTAL_SUBCARRIERS } else { 1 });
        Invalid::unless_within("‹total_subcarriers›", total, 1..=1_000_000)?;
        found.notes.extend((total != 1).then(|| format!("power multiplied by {total} (‹total_subcarriers›)")));
        found.used.extend(["layout", "conjugate", "total_subcarriers"]);
        Ok(Self { conjugates, scale: (total as f64).sqrt() })
    }

    pub fn channel(self, entry: C64) -> C64 {
        self.scale * if self.conjugates { entry.conj() } else { entry }
    }

    pub fn covariance(self, entry: C64) -> C64 {
        self.scale * self.channel(entry)
    }

    pub fn words(self) -> &'static str {
        if self.conjugates { "y = Hx, so h = conj(H)" } else { "y = hᴴw, so not conjugated" }
    }
}

pub(super) fn read(file: &ArrayFile, taken: Taken, reading: Reading<'_>) -> Result<Found, Invalid> {
    let (mut found, matlab) = (Found::default(), file.is_matlab());
    let mut layout = reading.request.axes.clone().ok_or_else(|| {
        let settle =
            "give ‹layout› sionna, deepmimo, quadriga, cell-free or radio-map, or names such as ‹layout› site,antenna,user";
        Invalid::new(format_args!("it is ambiguous which axis of {:?} is which; {settle}", taken.array.shape()))
    })?;
    if layout.has(Axis::Tap) {
        let view = View::fit(&layout, &taken.array, matlab)?;
        let delays = Delays::of_taps(view.length(Axis::Tap))?;
        return Channels { file, taken: &taken, layout: &layout, view, reading }.sites(Some(delays), found);
    }
    let (delays, mut is_response) = (Delays::beside(file, &taken.name), false);
    let delay_axes = |layout: &Axes| {
        Delays::axes(&delays.as_ref()?.1, &View::fit(layout, &taken.array, matlab).ok()?, matlab)
            .filter(|_| layout.has(Axis::Path))
    };
    // Sionna calls the coefficients `a`, so an array beside them is no list of paths.
    let has_paths = file.beside(&taken.name, &["a"]).is_some();
    if let Some(of_paths) = layout.of_paths().filter(|of_paths| !has_paths && delay_axes(of_paths).is_some()) {
        if paths::are_meant(&taken, &View::fit(&layout, &taken.array, matlab)?, &layout, reading.request, &mut found) {
            layout = of_paths;
        } else {
            is_response = true;
        }
    }
    let (view, delay_view) = (View::fit(&layout, &taken.array, matlab)?, delay_axes(&layout));
    let delays = match (delays.filter(|_| !is_response), delay_view) {
        (Some((name, seconds)), Some(delay_view)) => {
            found.notes.push(format!("its paths have the delays `{name}`"));
            Some(Delays::new(seconds, delay_view, reading.request)?)
        }
        (Some((name, seconds)), None) if !has_paths => {
            let settle = if layout.has(Axis::Path) {
                ""
            } else {
                "; if an axis of the array runs over paths, call it `path` in ‹layout›"
            };
            if layout.has(Axis::Path) && reading.request.frequencies_hz.is_some() {
                let expected =
                    format_args!("{:?}, with or without the antenna and realisation axes", taken.array.shape());
                return Err(Invalid::field(
                    format_args!("delays `{name}`"),
                    format_args!("{:?}", seconds.shape()),
                    expected,
                ));
            }
            found.warnings.push(format!(
                "left out the delays `{name}` {:?}, which do not fit this reading{settle}",
                seconds.shape()
            ));
            None
        }
        _ => None,
    };
    Channels { file, taken: &taken, layout: &layout, view, reading }.sites(delays, found)
}

pub(super) fn read_quadriga(
    file: &ArrayFile,
    taken: Taken,
    seconds: Array,
    reading: Reading<'_>,
) -> Result<Found, Invalid> {
    let (layout, view) =
        (Axes { tool: Some(Tool::Quadriga), axes: quadriga::AXES.into() }, View::new(&quadriga::AXES, seconds.axes()));
    let mut found = Found::default();
    if reading.request.axes.as_ref().is_some_and(|asked| asked.tool != layout.tool) {
        found.warnings.push("‹layout› has no effect: QuaDRiGa's variables say which axis is which".to_owned());
    }
    if view.length(Axis::User) == 1 && view.length(Axis::Site) > 1 {
        found.warnings.push(
            "its links are one row, so they are read as one user's; if not, save reshape(c, l.no_rx, l.no_tx)"
                .to_owned(),
        );
    }
    let delays = Delays::new(seconds, view.clone(), reading.request)?;
    Channels { file, taken: &taken, layout: &layout, view, reading }.sites(Some(delays), found)
}

impl Channels<'_> {
    fn sites(mut self, delays: Option<Delays>, mut found: Found) -> Result<Found, Invalid> {
        let (request, shape) = (self.reading.request, self.view.to_string());
        doubts::of_shape(&self, &mut found)?;
        self.separate()?;
        let convention = Convention::new(self.layout, request, &mut found)?;
        let users = request.chosen_users(self.view.length(Axis::User))?;
        let samples = self.samples(&users, delays.as_ref(), &mut found)?;
        let times = places(Axis::Realisation, samples.realisations, request.all_realisations, request.realisation)?;
        let tones = places(Axis::Subcarrier, samples.subcarriers, request.all_subcarriers, request.subcarrier)?;
        let taken = Vec::from_iter(
            times.iter().flat_map(|time| tones.iter().map(move |tone| time * samples.subcarriers + tone)),
        );
        let live = samples.live_slices();
        doubts::of_samples(&self, &samples, [&taken, &live], &mut found)?;

        let mut gains = self.gains(&users, &samples, &live, delays.is_some())?.into_iter();
        for k in 0..samples.sites {
            let gain_db =
                gains.by_ref().take(users.len()).map(|gain| 10.0 * gain.log10() + 20.0 * convention.scale.log10());
            let channel = Some(samples.series(k, &taken).map(|entry| convention.channel(entry)).collect());
            found
                .sites
                .push(FoundSite { channel, ..FoundSite::new(self.reading.kind, samples.antennas, gain_db.collect()) });
        }
        (found.users, found.extent) = (self.view.length(Axis::User), Some([times.len(), tones.len()]));
        found.user_antennas = Some(samples.user_antennas);
        let describe = |all: bool, places: &[usize], axis: Axis, as_what: &str| match all {
            true => format!("all {axis}s ({}){as_what}", places.len()),
            false => format!("{axis} {}", places[0]),
        };
        found.notes.push(format!(
            "[{shape}]; took {} and {}; {}",
            describe(request.all_subcarriers, &tones, Axis::Subcarrier, ""),
            describe(request.all_realisations, &times, Axis::Realisation, " as slots"),
            convention.words()
        ));

        if self.layout.is_over_noise() {
            cell_free::apply(self.file, &self.taken.name, &users, self.reading, &mut found)?;
        }
        if request.covariance == Some(Covariance::Estimate) {
            let others = Vec::from_iter(live.into_iter().filter(|slice| taken.binary_search(slice).is_err()));
            covariances::estimate(&samples, &others, convention, &mut found)?;
        } else {
            covariances::from_variable(&self, &users, convention, &mut found)?;
        }
        positions::apply(self.file, &self.taken.name, &users, &mut found);
        Ok(found)
    }

    /// Splits a joint axis of sites and antennas. A macro array is one site unless something says otherwise.
    fn separate(&mut self) -> Result<(), Invalid> {
        let ((key, stated), rows) = (self.reading.antennas(), self.view.length(Axis::SiteAntenna));
        let users = self.view.length(Axis::User);
        let sites = || {
            cell_free::sites(self.file, &self.taken.name, users)
                .filter(|sites| self.layout.is_over_noise() && rows % sites == 0)
        };
        let antennas = match (self.reading.kind, sites()) {
            _ if !self.view.has(Axis::SiteAntenna) => return Ok(()),
            _ if self.reading.request.overrides.has(key) => stated,
            (_, Some(sites)) => rows / sites,
            (SiteKind::Mbs, None) => rows,
            (SiteKind::Rrh, None) => {
                let settle = "say how many antennas each has with ‹set› rrh_antennas=N";
                return Err(Invalid::new(format_args!(
                    "it is ambiguous how its {rows} rows split into RRHs; {settle}"
                )));
            }
        };
        self.view.separate(key, antennas)
    }

    fn samples(&self, users: &[usize], delays: Option<&Delays>, found: &mut Found) -> Result<Samples, Invalid> {
        let (view, request) = (&self.view, self.reading.request);
        if view.has(Axis::Path) {
            let wants_others = request.all_subcarriers || request.subcarrier > Some(0);
            match (delays, &request.frequencies_hz) {
                (Some(_), None) if wants_others => {
                    return Err(Invalid::new(
                        "paths have no subcarriers of their own; give their offsets from the carrier in Hz, as in ‹frequencies› 0:30e3:930e3",
                    ));
                }
                (None, frequencies) if wants_others || frequencies.is_some() => {
                    return Err(Invalid::new(
                        "paths without delays give only the carrier; save the delays in seconds beside them, as in np.savez(FILE, a=a, tau=tau)",
                    ));
                }
                (_, None) => found.notes.push(format!("summed its {} paths at the carrier", view.length(Axis::Path))),
                (_, Some(all)) => found.notes.push(format!(
                    "summed its {} paths at {} frequencies",
                    view.length(Axis::Path),
                    all.len()
                )),
            }
            found.used.extend(["frequencies", "subcarrier"]);
        }
        if view.has(Axis::Tap) {
            let taps = view.length(Axis::Tap);
            found.notes.push(format!("its {taps} taps give as many subcarriers across the band, and 0 is the carrier"));
            found.used.push("subcarrier");
        }
        let as_paths = view.renamed(|axis| if axis == Axis::Tap { Axis::Path } else { axis });
        let samples = Entries { array: &self.taken.array, view: &as_paths, request }.gather(users, delays)?;
        let options = [
            (Axis::Subcarrier, "subcarrier"),
            (Axis::Realisation, "realisation"),
            (Axis::Batch, "batch"),
            (Axis::UserAntenna, "user_antenna"),
        ];
        found.used.extend(
            options.iter().filter(|(axis, _)| view.has(*axis) || self.layout.has(*axis)).map(|(_, option)| option),
        );
        found.used.extend((samples.marked > 0).then_some("no_path"));
        Ok(samples)
    }

    /// α per link. Paths with no delays make no band to take the mean over, so theirs is the sum of their powers.
    fn gains(&self, users: &[usize], samples: &Samples, live: &[usize], has_delays: bool) -> Result<Vec<f64>, Invalid> {
        if has_delays || !self.view.has(Axis::Path) {
            return Ok(samples.gains(live).collect());
        }
        let view = self.view.renamed(|axis| if axis == Axis::Path { Axis::Subcarrier } else { axis });
        let paths =
            Entries { array: &self.taken.array, view: &view, request: self.reading.request }.gather(users, None)?;
        Ok(paths.gains(&Vec::from_iter(0..paths.slices())).map(|gain| gain * paths.subcarriers as f64).collect())
    }
}

/// `all` of the `length` places on `axis`, or else the `chosen` one, which is the first by default.
fn places(axis: Axis, length: usize, all: bool, chosen: Option<usize>) -> Result<Vec<usize>, Invalid> {
    match (all, chosen) {
        (true, Some(_)) => Err(Invalid::field(format_args!("‹{axis}›"), "one and all", "one of the two")),
        (true, None) => Ok((0..length).collect()),
        (false, _) => Ok(vec![choose(axis, length, chosen.or(Some(0)))?]),
    }
}

//! Sites, with their channels and gains, from one array.

use std::path::Path;

use hcran_common::network::{Scenario, SiteKind, limits};
use hcran_common::{C64, Invalid};

use super::axes::{Axes, Axis, Tool};
use super::{Found, FoundSite, Request};
use crate::arrays::{Array, ArrayFile};

/// DeepMIMO's default.
const TOTAL_SUBCARRIERS: usize = 512;

/// The length and the stride of each axis. An axis that the array lacks has length 1.
struct View(Vec<(Axis, usize, usize)>);

impl View {
    fn length(&self, axis: Axis) -> usize {
        self.0.iter().find(|entry| entry.0 == axis).map_or(1, |entry| entry.1)
    }

    fn stride(&self, axis: Axis) -> usize {
        self.0.iter().find(|entry| entry.0 == axis).map_or(0, |entry| entry.2)
    }

    /// The offset of the `chosen` place on `axis`, whose name is also that of its option.
    fn choose(&self, axis: Axis, chosen: Option<usize>) -> Result<usize, Invalid> {
        let (length, option) = (self.length(axis), axis.to_string().replace('-', "_"));
        if chosen.is_none() && length > 1 {
            return Err(Invalid::new(format_args!(
                "it is ambiguous which of {length} to take on the {axis} axis; choose with ‹{option}› N"
            )));
        }
        Invalid::unless_within(format_args!("‹{option}›"), chosen.unwrap_or(0), 0..=length - 1)?;
        Ok(chosen.unwrap_or(0) * self.stride(axis))
    }

    /// The offsets of `all` places on `axis`, or else of the `chosen` one, which is the first by default.
    fn take(&self, axis: Axis, all: bool, chosen: Option<usize>) -> Result<Vec<usize>, Invalid> {
        match (all, chosen) {
            (true, Some(_)) => Err(Invalid::field(format_args!("‹{axis}›"), "one and all", "one of the two")),
            (true, None) => Ok((0..self.length(axis)).map(|index| index * self.stride(axis)).collect()),
            (false, _) => Ok(vec![self.choose(axis, chosen.or(Some(0)))?]),
        }
    }

    /// Splits a joint axis of sites and antennas. A macro array is one site unless `--set` says otherwise.
    fn separate(&mut self, kind: SiteKind, request: &Request, scenario: &Scenario) -> Result<(), Invalid> {
        let (rows, stride) = (self.length(Axis::SiteAntenna), self.stride(Axis::SiteAntenna));
        let (key, stated) = antennas_key(kind, scenario);
        let antennas = match kind {
            _ if stride == 0 => return Ok(()),
            _ if request.overrides.has(key) => stated,
            SiteKind::Mbs => rows,
            SiteKind::Rrh => {
                let settle = "say how many antennas each has with ‹set› rrh_antennas=N";
                return Err(Invalid::new(format_args!(
                    "it is ambiguous how its {rows} rows split into RRHs; {settle}"
                )));
            }
        };
        if rows % antennas != 0 {
            return Err(Invalid::field(
                "site-antenna axis",
                format_args!("{rows} rows"),
                format_args!("a multiple of {key} = {antennas}"),
            ));
        }
        self.0.extend([(Axis::Site, rows / antennas, stride * antennas), (Axis::Antenna, antennas, stride)]);
        Ok(())
    }
}

pub(super) fn read(
    path: &Path,
    variable: Option<&str>,
    kind: SiteKind,
    request: &Request,
    scenario: &Scenario,
) -> Result<Found, Invalid> {
    let mut file = ArrayFile::open(path)?;
    let array = file.read(variable)?;
    let layout = request.axes.as_ref().ok_or_else(|| {
        let settle = "give ‹layout› sionna, deepmimo or cell-free, or names such as ‹layout› site,antenna,user";
        Invalid::new(format_args!("it is ambiguous which axis of {:?} is which; {settle}", array.shape()))
    })?;
    let axes = layout.of(array.shape(), file.is_matlab())?;
    let mut view = View(
        axes.iter()
            .zip(array.shape())
            .zip(array.strides())
            .map(|((&axis, &length), stride)| (axis, length, stride))
            .collect(),
    );
    let shape: Vec<String> = view.0.iter().map(|(axis, length, _)| format!("{axis} {length}")).collect();
    view.separate(kind, request, scenario)?;
    let (conjugate, scale) = convention(layout, request)?;
    let users = request.chosen_users(view.length(Axis::User))?;
    let times = view.take(Axis::Realisation, request.all_realisations, request.realisation)?;
    let tones = view.take(Axis::Subcarrier, request.all_subcarriers, request.subcarrier)?;
    let mut sites = sites(&array, &view, kind, &users, [&times, &tones], request)?;
    for site in &mut sites {
        site.gain_db.iter_mut().for_each(|db| *db += 20.0 * scale.log10());
        site.channel.iter_mut().flatten().for_each(|h| *h = scale * if conjugate { h.conj() } else { *h });
    }

    let mut notes = vec![format!(
        "[{}]; took {} and {}; {}",
        shape.join(", "),
        if request.all_subcarriers {
            format!("all subcarriers ({})", tones.len())
        } else {
            format!("subcarrier {}", request.subcarrier.unwrap_or(0))
        },
        if request.all_realisations {
            format!("all realisations ({}) as slots", times.len())
        } else {
            format!("realisation {}", request.realisation.unwrap_or(0))
        },
        if conjugate { "y = Hx, so h = conj(H)" } else { "y = hᴴw, so not conjugated" }
    )];
    notes.extend((scale != 1.0).then(|| format!("power multiplied by {:.0} (--total-subcarriers)", scale * scale)));
    let site_positions_m = positions(&mut file, &["tx_positions", "tx_pos", "APpositions"], sites.len(), &mut notes);
    sites.iter_mut().zip(site_positions_m.into_iter().flatten()).for_each(|(site, at)| site.position_m = Some(at));
    let all_users = view.length(Axis::User);
    let user_positions_m = positions(&mut file, &["rx_positions", "rx_pos", "UEpositions"], all_users, &mut notes);
    let user_positions_m = user_positions_m.map(|all| users.iter().map(|&m| all[m]).collect());
    let warnings = doubts(&array, &view, layout, request, antennas_key(kind, scenario));
    Ok(Found { sites, users: all_users, extent: Some([times.len(), tones.len()]), user_positions_m, notes, warnings })
}

/// The scenario key for the antennas of a site, and its value.
fn antennas_key(kind: SiteKind, scenario: &Scenario) -> (&'static str, usize) {
    match kind {
        SiteKind::Rrh => ("rrh_antennas", scenario.rrh_antennas),
        SiteKind::Mbs => ("mbs_antennas", scenario.mbs_antennas),
    }
}

/// Readings that are possible, but probably not what was meant.
fn doubts(array: &Array, view: &View, layout: &Axes, request: &Request, (key, stated): (&str, usize)) -> Vec<String> {
    let doubts = [
        (
            array.values().len() > 1 && array.values().iter().all(|x| x.im == 0.0 && x.re < -1.0),
            "every entry is real and negative, like gains in dB, but an array holds amplitudes; give gains as a .csv".to_owned(),
        ),
        (
             !view.0.iter().any(|entry| entry.0 == Axis::User),
            "it has no user axis, so it is read as one user; if its last axis is the users, name the axes with --layout".to_owned(),
        ),
        (
            layout.conjugates().zip(request.conjugate).is_some_and(|(usual, asked)| usual != asked),
            "--conjugate overrides this layout's convention; if that is wrong, so are the exported beams".to_owned(),
        ),
        (
            request.overrides.has(key) && stated != view.length(Axis::Antenna),
            format!("{key} = {stated} is ignored: the array has {} antennas per site", view.length(Axis::Antenna)),
        ),
    ];
    doubts.into_iter().filter_map(|(applies, warning)| applies.then_some(warning)).collect()
}

/// Whether to conjugate, and the factor on amplitudes.
fn convention(layout: &Axes, request: &Request) -> Result<(bool, f64), Invalid> {
    let conjugate = request.conjugate.or(layout.conjugates()).ok_or_else(|| {
        Invalid::new(
            "it is ambiguous whether the array follows y = Hx or y = hᴴw; give ‹conjugate› yes for the first, or no",
        )
    })?;
    let total =
        request.total_subcarriers.unwrap_or(if layout.tool == Some(Tool::DeepMimo) { TOTAL_SUBCARRIERS } else { 1 });
    Invalid::unless_within("‹total_subcarriers›", total, 1..=1_000_000)?;
    Ok((conjugate, (total as f64).sqrt()))
}

/// The slices of each site at these offsets in time and frequency, with α as the mean of |H|² over antennas, subcarriers and realisations.
fn sites(
    array: &Array,
    view: &View,
    kind: SiteKind,
    users: &[usize],
    [times, tones]: [&[usize]; 2],
    request: &Request,
) -> Result<Vec<FoundSite>, Invalid> {
    let (count, antennas) = (view.length(Axis::Site), view.length(Axis::Antenna));
    Invalid::unless_within("antennas per site", antennas, limits::ANTENNAS)?;
    limits::check_size(users.len(), 1, count, count * antennas)?;
    let origin = view.choose(Axis::Batch, request.batch)? + view.choose(Axis::UserAntenna, request.user_antenna)?;
    let along = |axis: Axis| {
        let stride = view.stride(axis);
        (0..view.length(axis)).map(move |index| index * stride)
    };
    let samples = (antennas * view.length(Axis::Subcarrier) * view.length(Axis::Realisation)) as f64;

    let site = |k: usize| {
        let (mut gain_db, mut channel) = (Vec::new(), Vec::<C64>::new());
        let link_of = |m: usize| &array.values()[origin + k * view.stride(Axis::Site) + m * view.stride(Axis::User)..];
        for &m in users {
            let link = link_of(m);
            let slices = along(Axis::Realisation).flat_map(|time| along(Axis::Subcarrier).map(move |tone| time + tone));
            let energy: f64 = slices
                .flat_map(|slice| along(Axis::Antenna).map(move |antenna| link[slice + antenna].norm_sqr()))
                .sum();
            if !energy.is_finite() {
                return Err(Invalid::field(
                    format_args!("site {k}, user {m}"),
                    "NaN or infinity",
                    "finite numbers, with 0 for no path",
                ));
            }
            gain_db.push(10.0 * (energy / samples).log10());
        }
        for slice in times.iter().flat_map(|time| tones.iter().map(move |tone| time + tone)) {
            for link in users.iter().map(|&m| link_of(m)) {
                channel.extend(along(Axis::Antenna).map(|antenna| link[slice + antenna]));
            }
        }
        Ok(FoundSite { kind, antennas, gain_db, channel: Some(channel), position_m: None })
    };
    (0..count).map(site).collect()
}

/// The first of `names` that the file has, as `count` points: rows of x, y and perhaps z, or complex numbers x + iy.
fn positions(file: &mut ArrayFile, names: &[&str], count: usize, notes: &mut Vec<String>) -> Option<Vec<[f64; 2]>> {
    let name = names.iter().find(|name| file.has(name))?;
    let points = file.read(Some(name)).ok().and_then(|array| {
        let point = |row: usize| match *array.shape() {
            [rows, 2 | 3] if rows == count => Some([array.get(&[row, 0])?.re, array.get(&[row, 1])?.re]),
            [2 | 3] if count == 1 => Some([array.values()[0].re, array.values()[1].re]),
            _ if array.values().len() == count => Some([array.values()[row].re, array.values()[row].im]),
            _ => None,
        };
        let usable = |point: &[f64; 2]| point.iter().all(|metres| limits::POSITION_M.contains(metres));
        (0..count).map(|row| point(row).filter(usable)).collect::<Option<Vec<_>>>()
    });
    notes.push(if points.is_some() {
        format!("positions from `{name}`")
    } else {
        format!("left out `{name}`: it is not {count} points")
    });
    points
}

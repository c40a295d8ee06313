//! A drop, or a part of one, as JSON.

use std::io::{self, Write};
use std::path::Path;

use hcran_common::network::{Air, Layout, Network, NetworkDrop, Site, SiteKind, SiteSource, Timeline};
use hcran_common::{C64, Invalid};
use serde::Serialize;

use super::{DROP, NEIGHBOURS, TIMELINE_KEYS, npz, timeline_values};
use crate::atomic;

/// More channel entries would not fit into the largest text file.
const MOST_TEXT_ENTRIES: usize = 40_000_000;

/// Writes `drop` with all its channels, and enough pilot noise for any scheduler: in the binary form if `path` ends in
/// `.npz`, and as JSON otherwise.
pub fn write_drop(path: &Path, drop: &NetworkDrop) -> io::Result<()> {
    check_drop_fits(path, drop).map_err(io::Error::other)?;
    if is_binary(path) {
        return atomic::write(path, |out| npz::write(out, drop));
    }
    let source = |site: usize| Some(drop.source(site, drop.most_pilots()));
    atomic::write(path, |out| write(out, &[("format", DROP)], drop.network(), source, false))
}

/// Refuses a drop that is too large for the form that `path` asks for.
#[doc(hidden)]
pub fn check_drop_fits(path: &Path, drop: &NetworkDrop) -> Result<(), Invalid> {
    let network = drop.network();
    network.check_stored()?;
    if network.is_sparse() {
        return Err(Invalid::new("a drop has every link, and this network only its neighbours'"));
    }
    let (sites, timeline) = (0..network.sites().len(), network.timeline());
    let fits = if is_binary(path) {
        let rows = network.sites().iter().map(|site| site.antennas).sum();
        npz::check_entries(&[timeline.slots, timeline.subcarriers, rows, network.users().len()])
            .and_then(|()| Air::check_size(drop, sites))
            .map_err(|error| Invalid::new(format_args!("{error}. A .json drop leaves drawn fading to its seed")))
    } else {
        check_text_entries(drop, sites).map_err(|error| Invalid::new(format_args!("{error}; write it as .npz")))
    };
    fits.map_err(|error| error.within(path.display()))
}

fn is_binary(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("npz"))
}

/// Refuses a JSON file with the channels of these `sites` if it could not be read again.
pub(crate) fn check_text_entries(drop: &NetworkDrop, sites: impl Iterator<Item = usize>) -> Result<(), Invalid> {
    let (network, timeline) = (drop.network(), drop.network().timeline());
    let of_site = |k: usize| {
        let designs = if drop.series(k).is_some() { timeline.slots * timeline.subcarriers } else { 1 };
        designs * network.linked(k).len() * network.sites()[k].antennas
    };
    Invalid::unless_within("channel entries in one JSON file", sites.map(of_site).sum(), 0..=MOST_TEXT_ENTRIES)
}

/// Writes the `header`, then the network with a line per site and per user, and the `sources` that there are.
pub(crate) fn write(
    out: &mut dyn Write,
    header: &[(&str, &str)],
    network: &Network,
    sources: impl Fn(usize) -> Option<SiteSource>,
    with_keys: bool,
) -> io::Result<()> {
    let Layout { coherence, pilots, noise_dbm, rue_pilot_dbm, bue_pilot_dbm, sites, users, .. } = network.layout();
    writeln!(out, "{{")?;
    header.iter().try_for_each(|(key, value)| writeln!(out, r#""{key}": "{value}","#))?;
    writeln!(out, r#""coherence": {coherence}, "pilots": {pilots}, "noise_dbm": {noise_dbm:?},"#)?;
    writeln!(out, r#""pilot_power_dbm": {{"rue": {rue_pilot_dbm:?}, "bue": {bue_pilot_dbm:?}}},"#)?;
    let values = timeline_values(network.timeline()).into_iter().zip(timeline_values(&Timeline::default()));
    for (key, (value, _)) in TIMELINE_KEYS.iter().zip(values).filter(|(_, (value, usual))| value != usual) {
        writeln!(out, r#""{key}": {value},"#)?;
    }
    if network.layout().users_per_rrh != network.layout().implied_users_per_rrh() {
        writeln!(out, r#""users_per_rrh": {},"#, network.layout().users_per_rrh)?;
    }
    if network.layout().shared_pilots {
        writeln!(out, r#""shared_pilots": true,"#)?;
    }
    if let Some(motion) = &network.layout().motion {
        writeln!(out, r#""motion": {},"#, serde_json::to_string(motion)?)?;
    }
    if let Some(neighbours) = &network.layout().neighbours {
        writeln!(out, r#""{NEIGHBOURS}": {},"#, serde_json::to_string(neighbours)?)?;
    }
    let sites = sites.iter().enumerate().map(|(k, site)| {
        let (source, rows) = (sources(k), |matrix: &[C64]| matrix.chunks(site.antennas).map(pairs).collect::<Matrix>());
        let series = source.as_ref().and_then(|source| source.series.as_deref());
        let slot = |slot: &[C64]| slot.chunks(network.linked(k).len() * site.antennas).map(rows).collect();
        let Site { kind, antennas, max_power_dbm, ref gain_db, position_m, pool, .. } = *site;
        SiteLine {
            kind,
            pool: Some(pool).filter(|&pool| pool > 0),
            antennas,
            max_power_dbm,
            position_m,
            gain_db,
            covariance: site.covariance.as_ref().map(|all| all.chunks(antennas * antennas).map(rows).collect()),
            channel: source.as_ref().filter(|_| series.is_none()).map(|source| rows(&source.first.channel)),
            series: series.map(|series| series.chunks(series.len() / network.timeline().slots).map(slot).collect()),
            pilot_noise: source.as_ref().map(|source| rows(&source.first.pilot_noise)),
            key: source.as_ref().filter(|_| with_keys).map(|source| format!("{:016x}", source.key.0)),
        }
    });
    write_list(out, "sites", sites)?;
    writeln!(out, ",")?;
    let users = users.iter().map(|user| UserLine {
        serving: &user.serving,
        pilot: user.pilot,
        weight: Some(user.weight).filter(|&weight| weight != 1.0),
        position_m: user.position_m,
        antennas: Some(user.antennas).filter(|&antennas| antennas > 1),
        heading_deg: user.heading_deg,
    });
    write_list(out, "users", users)?;
    writeln!(out, "\n}}")
}

/// Complex numbers as `[re, im]`.
pub(crate) fn pairs(numbers: &[C64]) -> Vec<[f64; 2]> {
    numbers.iter().map(|number| [number.re, number.im]).collect()
}

fn write_list(out: &mut dyn Write, key: &str, lines: impl Iterator<Item = impl Serialize>) -> io::Result<()> {
    write!(out, r#""{key}": ["#)?;
    for (i, line) in lines.enumerate() {
        out.write_all(if i == 0 { b"\n" } else { b",\n" })?;
        out.write_all(&serde_json::to_vec(&line)?)?;
    }
    write!(out, "\n]")
}

type Matrix = Vec<Vec<[f64; 2]>>;

#[derive(Serialize)]
struct SiteLine<'a> {
    kind: SiteKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pool: Option<usize>,
    antennas: usize,
    max_power_dbm: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    position_m: Option<[f64; 2]>,
    /// JSON writes −∞ as null.
    gain_db: &'a [f64],
    #[serde(skip_serializing_if = "Option::is_none")]
    covariance: Option<Vec<Matrix>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    channel: Option<Matrix>,
    #[serde(skip_serializing_if = "Option::is_none")]
    series: Option<Vec<Vec<Matrix>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pilot_noise: Option<Matrix>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
}

#[derive(Serialize)]
struct UserLine<'a> {
    serving: &'a [usize],
    #[serde(skip_serializing_if = "Option::is_none")]
    pilot: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    weight: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    position_m: Option<[f64; 2]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    antennas: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    heading_deg: Option<f64>,
}

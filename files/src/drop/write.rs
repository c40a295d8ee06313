//! A drop, or a part of one, as JSON.

use std::io::{self, Write};
use std::path::Path;

use hcran_common::C64;
use hcran_common::network::{Layout, Network, NetworkDrop, Site, SiteKind, SiteSource, Timeline};
use serde::Serialize;

use super::{DROP, NEIGHBOURS, TIMELINE_KEYS, npz, timeline_values};
use crate::atomic;

/// A longer series would not fit into the largest text file.
const MOST_TEXT_ENTRIES: usize = 40_000_000;

/// Writes `drop` with all its channels, and enough pilot noise for any scheduler: in the binary form if `path` ends in
/// `.npz`, and as JSON otherwise.
pub fn write_drop(path: &Path, drop: &NetworkDrop) -> io::Result<()> {
    drop.network().check_stored().map_err(io::Error::other)?;
    if drop.network().is_sparse() {
        return Err(io::Error::other("a drop has every link, and this network only its neighbours'"));
    }
    if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("npz")) {
        return atomic::write(path, |out| npz::write(out, drop));
    }
    let source = |site: usize| Some(drop.source(site, drop.most_pilots()));
    atomic::write(path, |out| write(out, &[("format", DROP)], drop.network(), source, false))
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
    if let Some(neighbours) = &network.layout().neighbours {
        writeln!(out, r#""{NEIGHBOURS}": {},"#, serde_json::to_string(neighbours)?)?;
    }
    let mut entries = 0;
    let sites = sites.iter().enumerate().map(|(k, site)| {
        let (source, rows) = (sources(k), |matrix: &[C64]| matrix.chunks(site.antennas).map(pairs).collect::<Matrix>());
        let series = source.as_ref().and_then(|source| source.series.as_deref());
        entries += series.map_or(0, <[C64]>::len);
        if entries > MOST_TEXT_ENTRIES {
            return Err(io::Error::other(format!(
                "more than {MOST_TEXT_ENTRIES} channel entries do not fit into JSON"
            )));
        }
        let slot = |slot: &[C64]| slot.chunks(site.gain_db.len() * site.antennas).map(rows).collect();
        let Site { kind, antennas, max_power_dbm, ref gain_db, position_m, pool, .. } = *site;
        Ok(SiteLine {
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
        })
    });
    write_list(out, "sites", sites)?;
    writeln!(out, ",")?;
    let users = users.iter().map(|user| UserLine {
        serving: &user.serving,
        pilot: user.pilot,
        weight: Some(user.weight).filter(|&weight| weight != 1.0),
        position_m: user.position_m,
    });
    write_list(out, "users", users.map(Ok))?;
    writeln!(out, "\n}}")
}

/// Complex numbers as `[re, im]`.
pub(crate) fn pairs(numbers: &[C64]) -> Vec<[f64; 2]> {
    numbers.iter().map(|number| [number.re, number.im]).collect()
}

fn write_list(
    out: &mut dyn Write,
    key: &str,
    lines: impl Iterator<Item = io::Result<impl Serialize>>,
) -> io::Result<()> {
    write!(out, r#""{key}": ["#)?;
    for (i, line) in lines.enumerate() {
        out.write_all(if i == 0 { b"\n" } else { b",\n" })?;
        out.write_all(&serde_json::to_vec(&line?)?)?;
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
}

//! The drop format. The parts of a split drop have the same shape, with fewer channels and a few more keys.

use std::io::{self, Write};
use std::path::Path;

use hcran_common::network::{
    GivenChannels, Layout, Network, NetworkDrop, Scenario, Site, SiteChannels, SiteKind, User, limits,
};
use hcran_common::{C64, Invalid};
use serde::Serialize;

use crate::atomic;
use crate::json::{Field, Object};

pub(crate) const DROP: &str = "hcran-drop/1";
pub(crate) const NETWORK: &str = "hcran-network/1";
pub(crate) const NODE: &str = "hcran-node/1";
pub(crate) const RESULT: &str = "hcran-result/1";

/// The top level of a JSON file whose `format` is one of `accepted`, with that format.
pub(crate) fn open<'a>(text: &'a str, accepted: &[&'static str]) -> Result<(&'static str, Object<'a>), Invalid> {
    let object = Field::root(text)?.object()?;
    let expected = accepted.join("` or `");
    let Some(field) = object.optional("format") else {
        return Err(Invalid::field("format", "nothing", format_args!("`{expected}`")));
    };
    let format = field.word()?;
    let hint = match (format.as_str(), accepted) {
        (DROP, [NETWORK | NODE]) => "; `hcran split` makes one from a drop",
        (NETWORK | NODE, [DROP, ..]) => "; this is one part of a split drop, and lacks channels",
        _ => "",
    };
    let known = accepted.iter().find(|&&known| known == format);
    known.map(|&format| (format, object)).ok_or_else(|| field.refuse(format_args!("`{expected}`{hint}")))
}

/// The layout and the given channels. The top level may also have the keys `more`.
pub(crate) fn read(object: Object<'_>, more: &[&str]) -> Result<(Layout, Vec<GivenChannels>), Invalid> {
    let known = [&["format", "coherence", "pilots", "noise_dbm", "pilot_power_dbm", "sites", "users"], more].concat();
    let object = object.only(&known)?;
    let mut layout = Scenario::default().layout(Vec::new(), Vec::new());
    layout.coherence = object.required("coherence")?.whole()?;
    layout.pilots = object.required("pilots")?.whole()?;
    layout.noise_dbm = object.required("noise_dbm")?.number()?;
    let pilot_power = object.required("pilot_power_dbm")?.object()?.only(&["rue", "bue"])?;
    layout.rue_pilot_dbm = pilot_power.required("rue")?.number()?;
    layout.bue_pilot_dbm = pilot_power.required("bue")?.number()?;

    let users = object.required("users")?.list_or_one(*limits::USERS.end())?;
    let sites = object.required("sites")?.list_or_one(*limits::SITES.end())?;
    limits::check_size(users.len(), layout.pilots, sites.len(), 0)?;
    layout.users = users.iter().map(read_user).collect::<Result<_, _>>()?;
    let sites: Vec<_> = sites.iter().map(|site| read_site(site, users.len())).collect::<Result<_, _>>()?;
    let given;
    (layout.sites, given) = sites.into_iter().unzip();
    Ok((layout, given))
}

fn read_user(field: &Field<'_>) -> Result<User, Invalid> {
    let object = field.object()?.only(&["serving", "pilot", "weight", "position_m"])?;
    let serving = object.required("serving")?.list_or_one(*limits::SITES.end())?;
    let mut user = User::new(serving.iter().map(Field::whole).collect::<Result<_, _>>()?);
    user.pilot = object.optional("pilot").map(|pilot| pilot.whole()).transpose()?;
    user.weight = object.optional("weight").map_or(Ok(user.weight), |weight| weight.number())?;
    user.position_m = read_position(&object)?;
    Ok(user)
}

fn read_site(field: &Field<'_>, users: usize) -> Result<(Site, GivenChannels), Invalid> {
    let known = ["kind", "antennas", "max_power_dbm", "gain_db", "position_m", "channel", "pilot_noise"];
    let object = field.object()?.only(&known)?;
    let kind = object.required("kind")?;
    let kind = match kind.word()?.as_str() {
        "rrh" => SiteKind::Rrh,
        "mbs" => SiteKind::Mbs,
        _ => return Err(kind.refuse("`rrh` or `mbs`")),
    };
    let antennas = object.required("antennas")?.whole()?;
    Invalid::unless_within(format_args!("{}.antennas", field.path()), antennas, limits::ANTENNAS)?;
    let gain_db = read_gains(object.required("gain_db")?)?;
    let mut site = Site::new(kind, antennas, object.required("max_power_dbm")?.number()?, gain_db);
    site.position_m = read_position(&object)?;

    let matrix = |key: &str, rows| object.optional(key).map(|field| read_matrix(&field, rows, antennas)).transpose();
    Ok((site, GivenChannels { channel: matrix("channel", Some(users))?, pilot_noise: matrix("pilot_noise", None)? }))
}

fn read_position(object: &Object<'_>) -> Result<Option<[f64; 2]>, Invalid> {
    object.optional("position_m").map(|position| position.pair("[x, y] in metres")).transpose()
}

fn read_gains(field: Field<'_>) -> Result<Vec<f64>, Invalid> {
    // The whole list at once is the fast way. Entry by entry finds the fault.
    if let Some(gains) = field.parse::<Vec<Option<f64>>>() {
        return Ok(gains.into_iter().map(|db| db.unwrap_or(f64::NEG_INFINITY)).collect());
    }
    let gain = |entry: &Field<'_>| if entry.is_null() { Ok(f64::NEG_INFINITY) } else { entry.number() };
    field.list_or_one(*limits::USERS.end())?.iter().map(gain).collect()
}

/// `[row][antenna]` of `[re, im]`, with one row per user if `users` is given.
fn read_matrix(field: &Field<'_>, users: Option<usize>, antennas: usize) -> Result<Vec<C64>, Invalid> {
    let rows = field.list(*limits::PILOTS.end().max(limits::USERS.end()))?;
    Invalid::unless_length(field.path(), rows.len(), users.unwrap_or(rows.len()), "user")?;
    let mut matrix = Vec::new();
    for row in rows {
        let entry_by_entry = || row.list(*limits::ANTENNAS.end())?.iter().map(|entry| entry.pair("[re, im]")).collect();
        let pairs: Vec<[f64; 2]> = row.parse().map_or_else(entry_by_entry, Ok)?;
        Invalid::unless_length(row.path(), pairs.len(), antennas, "antenna")?;
        matrix.extend(pairs.into_iter().map(|[re, im]| C64::new(re, im)));
    }
    Ok(matrix)
}

/// Writes `drop` with all its channels, and enough pilot noise for any scheduler.
pub fn write_drop(path: &Path, drop: &NetworkDrop) -> io::Result<()> {
    let channels = |site: usize| Some(drop.site_channels(site, drop.most_pilots()));
    atomic::write(path, |out| write(out, &[("format", DROP)], drop.network(), channels))
}

/// Writes the `header`, then the network with a line per site and per user, and the `channels` that there are.
pub(crate) fn write<'a>(
    out: &mut dyn Write,
    header: &[(&str, &str)],
    network: &Network,
    channels: impl Fn(usize) -> Option<SiteChannels<'a>>,
) -> io::Result<()> {
    let Layout { coherence, pilots, noise_dbm, rue_pilot_dbm, bue_pilot_dbm, sites, users, .. } = network.layout();
    writeln!(out, "{{")?;
    header.iter().try_for_each(|(key, value)| writeln!(out, r#""{key}": "{value}","#))?;
    writeln!(out, r#""coherence": {coherence}, "pilots": {pilots}, "noise_dbm": {noise_dbm:?},"#)?;
    writeln!(out, r#""pilot_power_dbm": {{"rue": {rue_pilot_dbm:?}, "bue": {bue_pilot_dbm:?}}},"#)?;
    let sites = sites.iter().enumerate().map(|(k, site)| {
        let rows = |matrix: &[C64]| matrix.chunks(site.antennas).map(pairs).collect();
        let (channel, pilot_noise) = channels(k).map(|air| (rows(&air.channel), rows(&air.pilot_noise))).unzip();
        let Site { kind, antennas, max_power_dbm, ref gain_db, position_m, .. } = *site;
        SiteLine { kind, antennas, max_power_dbm, position_m, gain_db, channel, pilot_noise }
    });
    write_list(out, "sites", sites)?;
    writeln!(out, ",")?;
    let users = users.iter().map(|user| UserLine {
        serving: &user.serving,
        pilot: user.pilot,
        weight: Some(user.weight).filter(|&weight| weight != 1.0),
        position_m: user.position_m,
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

#[derive(Serialize)]
struct SiteLine<'a> {
    kind: SiteKind,
    antennas: usize,
    max_power_dbm: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    position_m: Option<[f64; 2]>,
    /// JSON writes −∞ as null.
    gain_db: &'a [f64],
    #[serde(skip_serializing_if = "Option::is_none")]
    channel: Option<Vec<Vec<[f64; 2]>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pilot_noise: Option<Vec<Vec<[f64; 2]>>>,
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

//! The drop format. The parts of a split drop have the same shape, with fewer channels and a few more keys.

pub(crate) mod npz;
mod write;

pub use write::{check_drop_fits, write_drop};
pub(crate) use write::{check_text_entries, pairs, write};

use hcran_common::network::{GivenChannels, Layout, Motion, Scenario, Site, SiteKind, Timeline, User, limits};
use hcran_common::{C64, Invalid, Key};

use crate::json::{Field, Object};

pub(crate) const DROP: &str = "hcran-drop/1";
pub(crate) const NETWORK: &str = "hcran-network/1";
pub(crate) const NODE: &str = "hcran-node/1";
/// The key of a part whose network is sparse.
pub(crate) const NEIGHBOURS: &str = "neighbours";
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

/// What a file fixes for one site.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct SiteContent {
    pub first: GivenChannels,
    /// h as `[slot][subcarrier][user][antenna]`.
    pub series: Option<Vec<C64>>,
    /// Only a node file has it.
    pub key: Option<Key>,
}

/// The keys of a timeline. A file leaves out those that have their default.
const TIMELINE_KEYS: [&str; 7] =
    ["slots", "subcarriers", "slot_ms", "speed_kmh", "carrier_ghz", "sound_every", "csi_delay"];

/// The layout and what is given of each site. The top level may also have the keys `more`.
pub(crate) fn read(object: Object<'_>, more: &[&str]) -> Result<(Layout, Vec<SiteContent>), Invalid> {
    let own = ["format", "coherence", "pilots", "noise_dbm", "pilot_power_dbm", "sites", "users", "users_per_rrh"];
    let object = object.only(&[&own, &TIMELINE_KEYS[..], &["shared_pilots", "motion"], more].concat())?;
    let mut layout = Scenario::default().layout(Vec::new(), Vec::new());
    layout.coherence = object.required("coherence")?.whole()?;
    layout.pilots = object.required("pilots")?.whole()?;
    layout.noise_dbm = object.required("noise_dbm")?.number()?;
    let pilot_power = object.required("pilot_power_dbm")?.object()?.only(&["rue", "bue"])?;
    layout.rue_pilot_dbm = pilot_power.required("rue")?.number()?;
    layout.bue_pilot_dbm = pilot_power.required("bue")?.number()?;
    layout.timeline = read_timeline(&object)?;
    let flag = |field: Field<'_>| field.parse().ok_or_else(|| field.refuse("true or false"));
    layout.shared_pilots = object.optional("shared_pilots").map_or(Ok(false), flag)?;
    layout.motion = object.optional("motion").map(read_motion).transpose()?;

    let users = object.required("users")?.list_or_one(limits::CITY * limits::USERS.end())?;
    let sites = object.required("sites")?.list_or_one(limits::CITY * limits::SITES.end())?;
    let neighbours =
        |field: Field<'_>| field.parse().ok_or_else(|| field.refuse("the lists that `hcran split` writes"));
    layout.neighbours = object.optional(NEIGHBOURS).map(neighbours).transpose()?;
    if layout.neighbours.is_none() {
        limits::check_size(users.len(), layout.pilots, sites.len(), 0)?;
    }
    layout.users = users.iter().map(read_user).collect::<Result<_, _>>()?;
    let site = |(k, site)| read_site(site, layout.antennas_linked(k), &layout.timeline);
    let sites: Vec<_> = sites.iter().enumerate().map(site).collect::<Result<_, _>>()?;
    let given;
    (layout.sites, given) = sites.into_iter().unzip();
    let stated = object.optional("users_per_rrh").map(|most| most.whole()).transpose()?;
    layout.users_per_rrh = stated.unwrap_or_else(|| layout.implied_users_per_rrh());
    Ok((layout, given))
}

fn read_motion(field: Field<'_>) -> Result<Motion, Invalid> {
    let mut scenario = Scenario::default();
    let keys = Motion::of(&scenario).entries().map(|(key, _)| key);
    let object = field.object()?.only(&keys)?;
    for key in keys {
        scenario.set(key, object.required(key)?.number()?).map_err(|error| error.within("motion"))?;
    }
    Ok(Motion::of(&scenario))
}

fn read_timeline(object: &Object<'_>) -> Result<Timeline, Invalid> {
    let whole = |key: &str, usual: usize| object.optional(key).map_or(Ok(usual), |field| field.whole());
    let number = |key: &str, usual: f64| object.optional(key).map_or(Ok(usual), |field| field.number());
    let mut timeline = Timeline::default();
    timeline.slots = whole("slots", timeline.slots)?;
    timeline.subcarriers = whole("subcarriers", timeline.subcarriers)?;
    timeline.slot_ms = number("slot_ms", timeline.slot_ms)?;
    timeline.speed_kmh = number("speed_kmh", timeline.speed_kmh)?;
    timeline.carrier_ghz = number("carrier_ghz", timeline.carrier_ghz)?;
    timeline.sound_every = whole("sound_every", timeline.sound_every)?;
    timeline.csi_delay = whole("csi_delay", timeline.csi_delay)?;
    Ok(timeline)
}

/// The values of [`TIMELINE_KEYS`].
pub(crate) fn timeline_values(timeline: &Timeline) -> [f64; 7] {
    let Timeline { slots, subcarriers, slot_ms, speed_kmh, carrier_ghz, sound_every, csi_delay, .. } = *timeline;
    [slots as f64, subcarriers as f64, slot_ms, speed_kmh, carrier_ghz, sound_every as f64, csi_delay as f64]
}

fn read_user(field: &Field<'_>) -> Result<User, Invalid> {
    let object = field.object()?.only(&["serving", "pilot", "weight", "position_m", "antennas", "heading_deg"])?;
    let serving = object.required("serving")?.list_or_one(*limits::SITES.end())?;
    let mut user = User::new(serving.iter().map(Field::whole).collect::<Result<_, _>>()?);
    user.pilot = object.optional("pilot").map(|pilot| pilot.whole()).transpose()?;
    user.weight = object.optional("weight").map_or(Ok(user.weight), |weight| weight.number())?;
    user.position_m = read_position(&object)?;
    user.heading_deg = object.optional("heading_deg").map(|heading| heading.number()).transpose()?;
    user.antennas = object.optional("antennas").map_or(Ok(1), |antennas| antennas.whole())?;
    Invalid::unless_within(format_args!("{}.antennas", field.path()), user.antennas, limits::USER_ANTENNAS)?;
    Ok(user)
}

fn read_site(field: &Field<'_>, users: usize, timeline: &Timeline) -> Result<(Site, SiteContent), Invalid> {
    let known = [
        "kind",
        "antennas",
        "max_power_dbm",
        "gain_db",
        "position_m",
        "channel",
        "pilot_noise",
        "series",
        "key",
        "covariance",
        "pool",
    ];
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
    site.pool = object.optional("pool").map_or(Ok(0), |pool| pool.whole())?;
    site.covariance = object.optional("covariance").map(|field| read_covariances(&field, &site)).transpose()?;

    let matrix = |key: &str, rows| object.optional(key).map(|field| read_matrix(&field, rows, antennas)).transpose();
    let first = GivenChannels { channel: matrix("channel", Some(users))?, pilot_noise: matrix("pilot_noise", None)? };
    let series = object.optional("series").map(|field| read_series(&field, timeline, users, antennas)).transpose()?;
    if series.is_some() && first.channel.is_some() {
        return Err(Invalid::field(field.path(), "both `channel` and `series`", "one of the two"));
    }
    Ok((site, SiteContent { first, series, key: object.optional("key").map(|key| read_key(&key)).transpose()? }))
}

pub(crate) fn read_key(field: &Field<'_>) -> Result<Key, Invalid> {
    u64::from_str_radix(&field.word()?, 16).map(Key).map_err(|_| field.refuse("16 hexadecimal digits"))
}

/// `[slot][subcarrier][user][antenna]` of `[re, im]`.
fn read_series(field: &Field<'_>, timeline: &Timeline, users: usize, antennas: usize) -> Result<Vec<C64>, Invalid> {
    let (slots, mut series) = (field.list(*limits::SLOTS.end())?, Vec::new());
    Invalid::unless_length(field.path(), slots.len(), timeline.slots, "slot")?;
    for slot in slots {
        let subcarriers = slot.list(*limits::SUBCARRIERS.end())?;
        Invalid::unless_length(slot.path(), subcarriers.len(), timeline.subcarriers, "subcarrier")?;
        for channel in subcarriers {
            series.extend(read_matrix(&channel, Some(users), antennas)?);
        }
    }
    Ok(series)
}

/// `[user][antenna][antenna]` of `[re, im]`. A user's null is αI.
fn read_covariances(field: &Field<'_>, site: &Site) -> Result<Vec<C64>, Invalid> {
    let (matrices, n, mut entries) = (field.list(*limits::USERS.end())?, site.antennas, Vec::new());
    Invalid::unless_length(field.path(), matrices.len(), site.gain_db.len(), "user")?;
    Invalid::unless_within(format_args!("entries of {}", field.path()), matrices.len() * n * n, 0..=limits::GAINS)?;
    for (matrix, gain_db) in matrices.iter().zip(&site.gain_db) {
        if matrix.is_null() {
            let gain = 10_f64.powf(gain_db / 10.0);
            entries.extend((0..n * n).map(|place| C64::from(if place % (n + 1) == 0 { gain } else { 0.0 })));
        } else {
            let rows = read_matrix(matrix, None, n)?;
            Invalid::unless_length(matrix.path(), rows.len() / n, n, "antenna")?;
            entries.extend(rows);
        }
    }
    Ok(entries)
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

/// `[row][antenna]` of `[re, im]`, with one row per user antenna if their number `users` is given.
fn read_matrix(field: &Field<'_>, users: Option<usize>, antennas: usize) -> Result<Vec<C64>, Invalid> {
    let rows = field.list(*limits::PILOTS.end().max(limits::USERS.end()))?;
    Invalid::unless_length(field.path(), rows.len(), users.unwrap_or(rows.len()), "user antenna")?;
    let mut matrix = Vec::new();
    for row in rows {
        let entry_by_entry = || row.list(*limits::ANTENNAS.end())?.iter().map(|entry| entry.pair("[re, im]")).collect();
        let pairs: Vec<[f64; 2]> = row.parse().map_or_else(entry_by_entry, Ok)?;
        Invalid::unless_length(row.path(), pairs.len(), antennas, "antenna")?;
        matrix.extend(pairs.into_iter().map(|[re, im]| C64::new(re, im)));
    }
    Ok(matrix)
}

//! A drop from a user's channel arrays or table of gains.

mod axes;
mod channels;
mod clusters;
mod gains;
mod table;

pub use axes::Axes;
pub use gains::Unit;
pub(crate) use table::delimited_rows;

use std::path::Path;

use hcran_common::network::{GivenChannels, Network, NetworkDrop, Scenario, Site, SiteKind, Timeline, User, limits};
use hcran_common::{C64, Invalid};
use hcran_files::Overrides;

/// What to import, and how to read it. The fields are the flags of `hcran import`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Request {
    /// Each is `FILE` or `FILE:VAR`.
    pub rrhs: Vec<String>,
    /// Likewise.
    pub mbss: Vec<String>,
    /// The order of the arrays' axes.
    pub axes: Option<Axes>,
    /// Whether the arrays follow y = Hx. A named layout knows.
    pub conjugate: Option<bool>,
    /// The users to take; all by default.
    pub users: Option<Vec<usize>>,
    /// The subcarrier to take; 0 by default.
    pub subcarrier: Option<usize>,
    /// The realisation to take; 0 by default.
    pub realisation: Option<usize>,
    /// Takes every subcarrier, each with its own beams.
    pub all_subcarriers: bool,
    /// Takes every realisation, each as a slot.
    pub all_realisations: bool,
    /// The batch entry to take, if there are several.
    pub batch: Option<usize>,
    /// The user antenna to take, if there are several.
    pub user_antenna: Option<usize>,
    /// The count by which DeepMIMO divided the power.
    pub total_subcarriers: Option<usize>,
    /// What a table holds, where its values leave doubt.
    pub unit: Option<Unit>,
    /// A link whose pilot SNR is below this serves nobody. The default is [`MIN_SNR_DB`].
    pub min_snr_db: Option<f64>,
    /// Chooses the strongest clusters with this window, instead of filling every RRH.
    pub cluster_db: Option<f64>,
    /// The frame, the powers and the antenna counts.
    pub overrides: Overrides,
    /// Of the pilot noise, and of a table's fading.
    pub seed: u64,
}

/// A pilot this far below the noise gives no useful estimate.
pub const MIN_SNR_DB: f64 = -20.0;

/// A drop, with what was understood on the way to it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Imported {
    /// The result.
    pub drop: NetworkDrop,
    /// How the files were read.
    pub notes: Vec<String>,
    /// What looks wrong in them.
    pub warnings: Vec<String>,
}

/// One site as a file gives it.
struct FoundSite {
    kind: SiteKind,
    antennas: usize,
    gain_db: Vec<f64>,
    /// `[slot][subcarrier][user][antenna]`.
    channel: Option<Vec<C64>>,
    position_m: Option<[f64; 2]>,
}

/// The sites of one file, for the chosen users.
#[derive(Default)]
struct Found {
    sites: Vec<FoundSite>,
    /// How many users the file has, chosen or not.
    users: usize,
    /// The slots and subcarriers taken, if it has channels.
    extent: Option<[usize; 2]>,
    user_positions_m: Option<Vec<[f64; 2]>>,
    notes: Vec<String>,
    warnings: Vec<String>,
}

impl Request {
    /// The files to read.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.rrhs.iter().chain(&self.mbss).map(|source| split_source(source).0)
    }

    /// Refuses the keys that only shape a drawn network.
    fn check_overrides(&self) -> Result<(), Invalid> {
        let is_used = |key: &str| {
            key.ends_with("_dbm")
                || key.ends_with("_antennas")
                || ["pilots", "coherence", "users_per_rrh", "slots", "slot_ms", "speed_kmh", "carrier_ghz"]
                    .contains(&key)
        };
        match Scenario::KEYS.iter().find(|key| self.overrides.has(key) && !is_used(key)) {
            Some(key) => Err(Invalid::field(
                "‹set›",
                format_args!("`{key}`"),
                "pilots, coherence, users_per_rrh, noise_dbm, a power, an antenna count or a key of the slots",
            )),
            None => Ok(()),
        }
    }

    /// The chosen users of a file that has `count`.
    fn chosen_users(&self, count: usize) -> Result<Vec<usize>, Invalid> {
        Invalid::unless_within(
            "number of users (choose some with ‹users›)",
            self.users.as_ref().map_or(count, Vec::len),
            limits::USERS,
        )?;
        let users = self.users.clone().unwrap_or_else(|| (0..count).collect());
        let mut seen = std::collections::HashSet::new();
        match users.iter().find(|&&m| m >= count || !seen.insert(m)) {
            Some(m) => {
                Err(Invalid::field("‹users›", m, format_args!("each user once, from 0 to {}", count.saturating_sub(1))))
            }
            None => Ok(users),
        }
    }
}

/// Reads the RRHs' files and then the MBSs', and forms the clusters.
pub fn import(request: &Request) -> Result<Imported, Invalid> {
    request.check_overrides()?;
    let mut scenario = request.overrides.apply(Scenario::default())?;
    let over_noise = request.axes.as_ref().is_some_and(Axes::is_over_noise);
    if over_noise && !request.overrides.has("noise_dbm") {
        scenario.noise_dbm = 0.0;
    }
    let min_snr_db = request.min_snr_db.unwrap_or(MIN_SNR_DB);
    Invalid::unless_within("‹min_snr_db›", min_snr_db, -1000.0..=limits::SNR_DB)?;
    let Found { sites: found, user_positions_m, extent, mut notes, mut warnings, .. } = read_all(request, &scenario)?;
    if over_noise {
        notes.push(format!("gains are over the noise in mW, so noise_dbm is {}", scenario.noise_dbm));
    }

    let draws_fading = found.iter().any(|site| site.channel.is_none());
    let timeline = timeline(request, &scenario, extent, draws_fading)?;
    if draws_fading && extent.is_some_and(|extent| extent != [1, 1]) {
        warnings.push(format!(
            "the sites of a table of gains have the same channel on every subcarrier, and fade at {} km/h \
             (the key speed_kmh) whatever the arrays do",
            timeline.speed_kmh
        ));
    }
    let (mut sites, mut channels) = (Vec::new(), Vec::new());
    for FoundSite { kind, antennas, gain_db, channel, position_m } in found {
        let max_power_dbm = if kind == SiteKind::Rrh { scenario.rrh_power_dbm } else { scenario.mbs_power_dbm };
        let floored = gain_db.into_iter().map(|db| if db < *limits::GAIN_DB.start() { f64::NEG_INFINITY } else { db });
        let mut site = Site::new(kind, antennas, max_power_dbm, floored.collect());
        site.position_m = position_m;
        sites.push(site);
        channels.push(channel);
    }
    let mut users: Vec<User> = clusters::form(&sites, &scenario, min_snr_db).into_iter().map(User::new).collect();
    users.iter_mut().zip(user_positions_m.into_iter().flatten()).for_each(|(user, at)| user.position_m = Some(at));
    let mut layout = scenario.layout(sites, users);
    layout.timeline = timeline;
    if let Some(window_db) = request.cluster_db {
        let is_alive = |k: usize, m: usize| clusters::is_alive(&layout.sites[k], m, &scenario, min_snr_db);
        let clusters = layout.strongest_clusters(window_db, is_alive);
        layout.users.iter_mut().zip(clusters).for_each(|(user, serving)| user.serving = serving);
    }
    let network = Network::new(layout).map_err(|error| error.within("the imported drop"))?;
    notes.extend(describe(&network, &scenario, min_snr_db));
    warnings.extend(doubts(&network, over_noise));
    if extent.is_none_or(|extent| extent == [1, 1]) {
        let given = channels.into_iter().map(|channel| GivenChannels { channel, pilot_noise: None }).collect();
        return Ok(Imported { drop: NetworkDrop::new(network, given, request.seed)?, notes, warnings });
    }
    let mut drop = NetworkDrop::drawn(network, request.seed);
    for (site, series) in channels.into_iter().enumerate() {
        series.map_or(Ok(()), |series| drop.set_series(site, series))?;
    }
    Ok(Imported { drop, notes, warnings })
}

/// The scenario's timeline, with the `extent` of the arrays if they have more than one channel per link.
fn timeline(
    request: &Request,
    scenario: &Scenario,
    extent: Option<[usize; 2]>,
    draws_fading: bool,
) -> Result<Timeline, Invalid> {
    let mut timeline = scenario.layout(Vec::new(), Vec::new()).timeline;
    if extent.is_none() && (request.all_realisations || request.all_subcarriers) {
        return Err(Invalid::new(
            "a table of gains has no realisations or subcarriers; ‹set› slots=N draws fading for it",
        ));
    }
    if let Some(extent) = extent.filter(|&extent| extent != [1, 1]) {
        let idle: &[&str] = if draws_fading { &["slots"] } else { &["slots", "speed_kmh", "carrier_ghz"] };
        if let Some(key) = idle.iter().find(|key| request.overrides.has(key)) {
            return Err(Invalid::new(format_args!(
                "‹set› {key} has no effect: the arrays give the slots and their channels"
            )));
        }
        [timeline.slots, timeline.subcarriers] = extent;
    }
    Ok(timeline)
}

fn read_all(request: &Request, scenario: &Scenario) -> Result<Found, Invalid> {
    let mut all = Found::default();
    let rrhs = request.rrhs.iter().map(|source| (source, SiteKind::Rrh));
    for (source, kind) in rrhs.chain(request.mbss.iter().map(|source| (source, SiteKind::Mbs))) {
        let (path, variable) = split_source(source);
        let found = match is_table(path) {
            true => gains::read(path, kind, request, scenario)?,
            false => {
                channels::read(path, variable, kind, request, scenario).map_err(|error| error.within(path.display()))?
            }
        };
        if !all.sites.is_empty() && found.users != all.users {
            return Err(Invalid::field(
                source,
                format_args!("{} users", found.users),
                format_args!("{}, as in the files before it", all.users),
            ));
        }
        if let Some((before, now)) = all.extent.zip(found.extent).filter(|(before, now)| before != now) {
            let describe =
                |[slots, subcarriers]: [usize; 2]| format!("{slots} × {subcarriers} realisations and subcarriers");
            return Err(Invalid::field(source, describe(now), describe(before) + ", as in the files before it"));
        }
        (all.users, all.extent) = (found.users, all.extent.or(found.extent));
        all.sites.extend(found.sites);
        all.user_positions_m = all.user_positions_m.or(found.user_positions_m);
        all.warnings.extend(found.warnings.iter().map(|warning| format!("{source}: {warning}")));
        all.notes.extend(found.notes.iter().map(|note| format!("{source}: {note}")));
    }
    if all.sites.is_empty() {
        Err(Invalid::new("nothing to import: give ‹rrh› FILE, ‹mbs› FILE or both"))
    } else {
        Ok(all)
    }
}

pub(crate) fn is_table(path: &Path) -> bool {
    path.extension().is_some_and(|end| ["csv", "tsv", "txt"].iter().any(|known| end.eq_ignore_ascii_case(known)))
}

/// `FILE:VAR`, unless the whole of it names a file.
pub(crate) fn split_source(source: &str) -> (&Path, Option<&str>) {
    match source.rsplit_once(':') {
        Some((file, variable)) if !Path::new(source).exists() && !variable.contains(['/', '\\']) => {
            (Path::new(file), Some(variable))
        }
        _ => (Path::new(source), None),
    }
}

fn live_gains_db(network: &Network) -> impl Iterator<Item = f64> {
    network.sites().iter().flat_map(|site| &site.gain_db).copied().filter(|db| db.is_finite())
}

fn describe(network: &Network, scenario: &Scenario, min_snr_db: f64) -> [String; 4] {
    let (users, sites) = (network.users().len(), network.sites());
    let of_kind = |kind: SiteKind| {
        let of_kind = || sites.iter().filter(move |site| site.kind == kind);
        (
            of_kind().count(),
            of_kind().map(|site| site.antennas).sum::<usize>(),
            (0..users).filter(|&m| network.tier(m) == Some(kind)).count(),
        )
    };
    let ((rrhs, rrh_antennas, rues), (mbss, mbs_antennas, bues)) = (of_kind(SiteKind::Rrh), of_kind(SiteKind::Mbs));
    let range = live_gains_db(network).reduce(f64::min).zip(live_gains_db(network).reduce(f64::max));
    let no_path = users * sites.len() - live_gains_db(network).count();
    let dead = sites
        .iter()
        .map(|site| (0..users).filter(|&m| !clusters::is_alive(site, m, scenario, min_snr_db)).count())
        .sum::<usize>();
    let unserved: Vec<usize> = (0..users).filter(|&m| network.tier(m).is_none()).collect();
    [
        format!(
            "sizes: {users} users, {rrhs} RRH ({rrh_antennas} antennas in all), {mbss} MBS ({mbs_antennas} antennas)"
        ),
        range.map_or_else(
            || "gains: no link has a path".to_owned(),
            |(low, high)| format!("gains: {low:.1} to {high:.1} dB"),
        ),
        format!(
            "dead links: {dead} of {} ({no_path} with no path, {} below {min_snr_db} dB of pilot SNR)",
            users * sites.len(),
            dead - no_path
        ),
        format!("clusters: {rues} RUE, {bues} BUE, {} unserved {unserved:?}", unserved.len()).replace(" []", ""),
    ]
}

fn doubts(network: &Network, over_noise: bool) -> Vec<String> {
    /// Even a metre of free space loses more.
    const NORMALISED_DB: f64 = -20.0;
    let strongest = live_gains_db(network).reduce(f64::max).filter(|&db| db > NORMALISED_DB && !over_noise);
    let normalised = strongest.map(|db| {
        format!(
            "the gains reach {db:.1} dB, so they look normalised, but the noise is {} dBm. Export them with their path \
             loss, or match the noise with --set noise_dbm=…",
            network.layout().noise_dbm
        )
    });
    let plan = hcran_common::pilots::schedule(network, &hcran_common::Settings::default(), hcran_common::Key::new(0));
    let unusable =
        plan.err().map(|error| format!("this drop cannot run as it is ({error}); use --set coherence=… or --users"));
    normalised.into_iter().chain(unusable).collect()
}

//! A drop from a user's channels, covariances or gains.
//!
//! `source` sends each file to the reader of its kind, `joined` puts their sites together, and this file makes the drop.

mod axes;
mod cell_free;
mod channels;
mod clusters;
mod covariances;
mod doubts;
mod drift;
mod gains;
mod joined;
mod paths;
mod positions;
mod radio_map;
mod request;
mod samples;
mod sites;
mod slot;
mod source;
mod summary;
mod table;
mod view;

pub use axes::Axes;
pub use gains::Unit;
pub use request::{Covariance, Request};
pub use sites::Sites;
pub use slot::slot;
pub(crate) use source::{is_table, split_source};
pub(crate) use table::each_row;

use hcran_common::network::{GivenChannels, Network, NetworkDrop, Scenario, Site, SiteKind, Timeline, User, limits};
use hcran_common::{C64, Invalid};

use source::{Found, FoundSite, doubted};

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

/// Reads the RRHs' files and then the MBSs', and forms the clusters.
pub fn import(request: &Request) -> Result<Imported, Invalid> {
    request.check_overrides()?;
    let scenario = request.overrides.apply(Scenario::default())?;
    let mut found = joined::read(request, &scenario)?;
    let drop = assemble(request, scenario, &mut found).map_err(|error| doubted(error, found.warnings.first()))?;
    let spell = request.spell.unwrap_or(|name| format!("--{}", name.replace('_', "-")));
    let spelt = |lines: Vec<String>| lines.iter().map(|line| Invalid::new(line).respell(spell).to_string()).collect();
    Ok(Imported { drop, notes: spelt(found.notes), warnings: spelt(found.warnings) })
}

fn assemble(request: &Request, mut scenario: Scenario, found: &mut Found) -> Result<NetworkDrop, Invalid> {
    found.keys.iter().try_for_each(|&(key, value)| scenario.set(key, value))?;
    let over_noise = request.axes.as_ref().is_some_and(Axes::is_over_noise);
    if over_noise {
        scenario.noise_dbm = if request.overrides.has("noise_dbm") { scenario.noise_dbm } else { 0.0 };
        found.notes.push(format!("gains are over the noise in mW, so noise_dbm is {}", scenario.noise_dbm));
        found.used.push("layout");
    }
    let min_snr_db = request.min_snr_db.unwrap_or(MIN_SNR_DB);
    Invalid::unless_within("‹min_snr_db›", min_snr_db, -1000.0..=limits::SNR_DB)?;
    let draws_fading = found.sites.iter().any(|site| site.channel.is_none());
    let timeline = timeline(request, &scenario, found.extent)?;
    if draws_fading && found.extent.is_some_and(|extent| extent != [1, 1]) {
        found.warnings.push(format!(
            "the sites of a table of gains have the same channel on every subcarrier, and fade at {} km/h \
             (the key speed_kmh) whatever the arrays do",
            timeline.speed_kmh
        ));
    }

    let given = given_clusters(found);
    let (sites, channels): (Vec<Site>, Vec<_>) = found.sites.drain(..).map(|site| site_of(site, &scenario)).unzip();
    let has = |kind: SiteKind| sites.iter().any(|site| site.kind == kind);
    found.used.extend(["rrh_antennas", "rrh_power_dbm"].into_iter().filter(|_| has(SiteKind::Rrh)));
    found.used.extend(["mbs_antennas", "mbs_power_dbm"].into_iter().filter(|_| has(SiteKind::Mbs)));
    let cap = (given.is_none() && !request.all_clusters && has(SiteKind::Rrh)).then_some(scenario.users_per_rrh);
    found.used.extend(given.is_none().then_some("min_snr_db").into_iter().chain(cap.map(|_| "users_per_rrh")));
    let pilots = found.pilots.take().filter(|_| given.is_some());
    let serving = given.unwrap_or_else(|| clusters::form(&sites, &scenario, min_snr_db));
    let mut users: Vec<User> = serving.into_iter().map(User::new).collect();
    let antennas = found.user_antennas.unwrap_or(scenario.user_antennas);
    if request.overrides.has("user_antennas") && antennas != scenario.user_antennas {
        let expected =
            format_args!("{antennas}, as in the channels that are taken; ‹user_antenna› all takes every antenna");
        return Err(Invalid::field("‹set› user_antennas", scenario.user_antennas, expected));
    }
    users.iter_mut().for_each(|user| user.antennas = antennas);
    // A file's plan has one pilot per user.
    let pilots = pilots.filter(|_| antennas == 1);
    users.iter_mut().zip(found.user_positions_m.iter().flatten()).for_each(|(user, &at)| user.position_m = Some(at));
    users.iter_mut().zip(pilots.into_iter().flatten()).for_each(|(user, pilot)| user.pilot = Some(pilot));
    let mut layout = scenario.layout(sites, users);
    layout.timeline = timeline;
    let is_alive = |k: usize, m: usize| clusters::is_alive(&layout.sites[k], m, &scenario, min_snr_db);
    let clusters = match request.cluster_db {
        _ if request.all_clusters => Some(layout.all_clusters(is_alive)),
        window_db => window_db.map(|window_db| layout.strongest_clusters(window_db, is_alive)),
    };
    layout.users.iter_mut().zip(clusters.into_iter().flatten()).for_each(|(user, serving)| user.serving = serving);
    if request.all_clusters || (request.cluster_db.is_none() && !request.overrides.has("users_per_rrh")) {
        layout.users_per_rrh = layout.implied_users_per_rrh();
    }
    layout.shared_pilots = request.all_clusters;
    if request.all_clusters && !request.overrides.has("pilots") && found.keys.iter().all(|(key, _)| *key != "pilots") {
        layout.pilots = (layout.users.len() * antennas).min(layout.coherence / 10).max(1);
    }
    let unused = request.unused(&found.used)?;
    let network = Network::new(layout).map_err(|error| error.within("the imported drop"))?;
    found.notes.extend(summary::describe(network.by_user(), &scenario, min_snr_db));
    found.notes.extend(summary::assumptions(&network, cap));
    let mut doubts = summary::doubts(&network, over_noise);
    // Which links are strong is of no interest while the units are in doubt.
    doubts.extend(
        cap.filter(|_| doubts.is_empty())
            .and_then(|cap| summary::unused_links(network.by_user(), cap, &scenario, min_snr_db)),
    );
    let drop = drop_of(network, channels, found.extent.is_some_and(|extent| extent != [1, 1]), request.seed)?;
    found.warnings.extend(doubts.into_iter().chain(drift::doubt(&drop)).chain(unused));
    Ok(drop)
}

/// The site, and its channels.
fn site_of(found: FoundSite, scenario: &Scenario) -> (Site, Option<Vec<C64>>) {
    let FoundSite { kind, antennas, gain_db, channel, mut covariance, position_m, .. } = found;
    let max_power_dbm = if kind == SiteKind::Rrh { scenario.rrh_power_dbm } else { scenario.mbs_power_dbm };
    let mut site = Site::new(kind, antennas, max_power_dbm, gain_db);
    for (m, db) in
        site.gain_db.iter_mut().enumerate().filter(|(_, db)| db.is_finite() && **db < *limits::GAIN_DB.start())
    {
        *db = f64::NEG_INFINITY;
        covariance.iter_mut().for_each(|matrices| matrices[m * antennas.pow(2)..][..antennas.pow(2)].fill(C64::ZERO));
    }
    (site.position_m, site.covariance) = (position_m, covariance);
    (site, channel)
}

/// Each user's serving sites, if the files say so for every site.
fn given_clusters(found: &mut Found) -> Option<Vec<Vec<usize>>> {
    let serves: Option<Vec<&Vec<bool>>> = found.sites.iter().map(|site| site.serves.as_ref()).collect();
    if serves.is_none() && found.sites.iter().any(|site| site.serves.is_some()) {
        found.warnings.push("`D` and `pilotIndex` are left out after all, since only some sites have them".to_owned());
    }
    let (serves, users) = (serves?, found.sites.first()?.gain_db.len());
    Some((0..users).map(|m| (0..serves.len()).filter(|&k| serves[k][m]).collect()).collect())
}

fn drop_of(
    network: Network,
    channels: Vec<Option<Vec<C64>>>,
    are_series: bool,
    seed: u64,
) -> Result<NetworkDrop, Invalid> {
    if !are_series {
        let given = channels.into_iter().map(|channel| GivenChannels { channel, pilot_noise: None }).collect();
        return NetworkDrop::new(network, given, seed);
    }
    let mut drop = NetworkDrop::drawn(network, seed);
    for (site, series) in channels.into_iter().enumerate() {
        series.map_or(Ok(()), |series| drop.set_series(site, series))?;
    }
    Ok(drop)
}

/// The scenario's timeline, with the `extent` of the arrays if they have more than one channel per link.
fn timeline(request: &Request, scenario: &Scenario, extent: Option<[usize; 2]>) -> Result<Timeline, Invalid> {
    let mut timeline = scenario.layout(Vec::new(), Vec::new()).timeline;
    if extent.is_none() && (request.all_realisations || request.all_subcarriers) {
        return Err(Invalid::new(
            "a table of gains has no realisations or subcarriers; ‹set› slots=N draws fading for it",
        ));
    }
    if let Some(extent) = extent.filter(|&extent| extent != [1, 1]) {
        if request.overrides.has("slots") {
            return Err(Invalid::new("‹set› slots has no effect: the arrays give the slots and their channels"));
        }
        [timeline.slots, timeline.subcarriers] = extent;
    }
    Ok(timeline)
}

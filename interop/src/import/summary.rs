//! What the import says of the drop that it made.

use hcran_common::network::{Network, Scenario, Site, SiteKind, User};
use hcran_common::{Key, Model, Settings, pilots};

use super::clusters;

fn live_gains_db(network: &Network) -> impl Iterator<Item = f64> {
    network.sites().iter().flat_map(|site| &site.gain_db).copied().filter(|db| db.is_finite())
}

pub(super) fn describe(network: &Network, scenario: &Scenario, min_snr_db: f64) -> [String; 4] {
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
    let antennas = network.users().first().map(|user| user.antennas).filter(|&antennas| antennas > 1);
    let each = antennas.map(|antennas| format!(" of {antennas} antennas")).unwrap_or_default();
    let unserved: Vec<usize> = (0..users).filter(|&m| network.tier(m).is_none()).collect();
    [
        format!(
            "sizes: {users} users{each}, {rrhs} RRH ({rrh_antennas} antennas in all), {mbss} MBS ({mbs_antennas} antennas)"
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

/// What no file says, each under the key that changes it. The `cap` is on the users of an RRH.
pub(super) fn assumptions(network: &Network, cap: Option<usize>) -> [String; 3] {
    let (layout, rounded) = (network.layout(), |db: f64| (db * 100.0).round() / 100.0);
    let kinds =
        [(SiteKind::Rrh, "rrh", "rue", layout.rue_pilot_dbm), (SiteKind::Mbs, "mbs", "bue", layout.bue_pilot_dbm)];
    let powers = kinds.into_iter().filter_map(|(kind, site, user, pilot_dbm)| {
        let power_dbm = layout.sites.iter().find(|site| site.kind == kind)?.max_power_dbm;
        Some(format!("{site}_power_dbm = {}, {user}_pilot_dbm = {}, ", rounded(power_dbm), rounded(pilot_dbm)))
    });
    [
        cap.map_or_else(|| "cap: none on the users of a site".to_owned(), |cap| format!("cap: users_per_rrh = {cap}")),
        format!("powers and noise: {}noise_dbm = {}", String::from_iter(powers), rounded(layout.noise_dbm)),
        format!("frame: pilots = {} in coherence = {} symbols", layout.pilots, layout.coherence),
    ]
}

/// A warning if RRHs that are full leave out links that are nearly as strong as their users' best.
pub(super) fn unused_links(network: &Network, cap: usize, scenario: &Scenario, min_snr_db: f64) -> Option<String> {
    const WINDOW_DB: f64 = 15.0;
    /// Nearly any cap costs one link.
    const FEWEST: usize = 2;
    let sites = network.sites();
    let of_user = |(m, user): (usize, &User)| {
        let best = sites.iter().max_by(|a, b| a.gain_db[m].total_cmp(&b.gain_db[m]))?;
        let is_left_out = |&(k, site): &(usize, &Site)| {
            site.kind == SiteKind::Rrh
                && network.served_by(k).len() >= cap
                && site.gain_db[m] >= best.gain_db[m] - WINDOW_DB
                && clusters::is_alive(site, m, scenario, min_snr_db)
                && !user.serving.contains(&k)
        };
        (best.kind == SiteKind::Rrh).then(|| sites.iter().enumerate().filter(is_left_out).count())
    };
    let count: usize = network.users().iter().enumerate().filter_map(of_user).sum();
    (count >= FEWEST).then(|| {
        format!(
            "the cap of {cap} users per RRH leaves strong links unused: {count} within {WINDOW_DB} dB of their user's best. \
             ‹clusters› all uses every live link, and ‹set› users_per_rrh=N gives another cap"
        )
    })
}

pub(super) fn doubts(network: &Network, over_noise: bool) -> Vec<String> {
    /// Even a metre of free space loses more.
    const NORMALISED_DB: f64 = -20.0;
    let strongest = live_gains_db(network).reduce(f64::max).filter(|&db| db > NORMALISED_DB && !over_noise);
    let normalised = strongest.map(|db| {
        format!(
            "the gains reach {db:.1} dB, so they look normalised, but the noise is {} dBm. Export them with their path \
             loss, or match the noise with ‹set› noise_dbm=…",
            network.layout().noise_dbm
        )
    });
    let mut exact = Settings::default();
    exact.model = Model::Exact;
    let refusal = |settings: Settings| pilots::schedule(network, &settings, Key::new(0)).err();
    let plain = if network.layout().shared_pilots { exact } else { Settings::default() };
    let unusable = refusal(plain).map(|_| match refusal(exact) {
        Some(error) => format!("this drop cannot run as it is ({error}); use ‹set› coherence=… or ‹users›"),
        None => {
            "in its own plan a site serves two users on one pilot; solve it with ‹model› exact, or with a ‹scheduler› or ‹best›".to_owned()
        }
    });
    let idle = network.roster().users().is_empty().then(|| {
        "every link is dead, so nobody is served; check the units, or give ‹set› noise_dbm=… or ‹min_snr_db›".to_owned()
    });
    normalised.into_iter().chain(idle).chain(unusable).collect()
}

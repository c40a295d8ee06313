//! Who serves whom, from gains alone.

use hcran_common::network::{Scenario, Site, SiteKind};

/// Whether the user's pilot reaches the site at `min_snr_db` or more.
pub(super) fn is_alive(site: &Site, user: usize, scenario: &Scenario, min_snr_db: f64) -> bool {
    is_alive_at(site.gain_db[user], site.kind, scenario, min_snr_db)
}

/// The same for a link of this gain.
pub(super) fn is_alive_at(gain_db: f64, kind: SiteKind, scenario: &Scenario, min_snr_db: f64) -> bool {
    let pilot_dbm = if kind == SiteKind::Rrh { scenario.rue_pilot_dbm } else { scenario.bue_pilot_dbm };
    gain_db + pilot_dbm - scenario.noise_dbm >= min_snr_db
}

/// The serving sites of each user. No dead link is used.
///
/// The RRH links are gone through twice, strongest first, while the RRH has fewer than `users_per_rrh`: once for
/// users that have no RRH yet, then for all. A user left without one goes to its strongest MBS.
pub(super) fn form(sites: &[Site], scenario: &Scenario, min_snr_db: f64) -> Vec<Vec<usize>> {
    let users = sites.first().map_or(0, |site| site.gain_db.len());
    let strongest_first = |kind: SiteKind| {
        let all = (0..sites.len()).filter(|&k| sites[k].kind == kind).flat_map(|k| (0..users).map(move |m| (k, m)));
        let mut links: Vec<(usize, usize)> =
            all.filter(|&(k, m)| is_alive(&sites[k], m, scenario, min_snr_db)).collect();
        links.sort_by(|&(k, m), &(l, n)| sites[l].gain_db[n].total_cmp(&sites[k].gain_db[m]));
        links
    };
    let (mut serving, mut load) = (vec![Vec::new(); users], vec![0; sites.len()]);
    let links = strongest_first(SiteKind::Rrh);
    for first_pass in [true, false] {
        for &(k, m) in &links {
            let wanted = if first_pass { serving[m].is_empty() } else { !serving[m].contains(&k) };
            if load[k] < scenario.users_per_rrh && wanted {
                serving[m].push(k);
                load[k] += 1;
            }
        }
    }
    for (k, m) in strongest_first(SiteKind::Mbs) {
        if serving[m].is_empty() {
            serving[m].push(k);
        }
    }
    serving.iter_mut().for_each(|sites| sites.sort_unstable());
    serving
}

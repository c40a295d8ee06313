//! A network that keeps only its strong links, and counts the rest as noise.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::antennas::repeated;
use super::excerpt::Excerpt;
use super::placement::Terrain;
use super::{Layout, Network, Site, User, from_db, limits};
use crate::Invalid;

/// Sites whose left-out links one task adds up. The sums do not depend on the threads.
const TASK_SITES: usize = 256;
/// The share of its limit at which a site with no link is taken to send. Sites do send about 0.4, and assuming less
/// makes up for their blindness to the users that they have no link to. With 1, a city loses 0.7% more SE.
const USUAL_SHARE: f64 = 0.25;

/// The links of a sparse network. Each site's gains, covariances and channels then run over its links.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Neighbours {
    /// Infinite in a network that is too large to store, until its links are chosen.
    pub(super) threshold_db: f64,
    /// The window of the strongest clusters, if it has them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) cluster_db: Option<f64>,
    /// Per site, its users, ascending. An idle site and an unserved user have no link.
    pub(super) links: Vec<Vec<usize>>,
    /// Per user, Σₖ αₖₘPₖ over the active sites that it has no link to.
    pub(super) interference_w: Vec<f64>,
    /// Per site, Σₘ αₖₘpₘ over the antennas of the users that it has no link to.
    pub(super) contamination_w: Vec<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) excerpt: Option<Excerpt>,
}

/// Every link of a sparse network, for the rates that count them all.
#[derive(Debug)]
pub(super) enum Whole {
    Stored(Network),
    Drawn(Terrain),
}

impl Neighbours {
    /// No link yet.
    pub(super) fn unchosen(sites: usize, users: usize) -> Self {
        Self {
            threshold_db: f64::INFINITY,
            cluster_db: None,
            links: vec![Vec::new(); sites],
            interference_w: vec![0.0; users],
            contamination_w: vec![0.0; sites],
            excerpt: None,
        }
    }

    /// These links of a `network` by user, for the entries that are the `spans` of its users.
    pub(super) fn by_antenna(&self, network: &Network, spans: &[Range<usize>]) -> Self {
        Self {
            links: self.links.iter().map(|users| users.iter().flat_map(|&m| spans[m].clone()).collect()).collect(),
            interference_w: repeated(&self.interference_w, spans.iter().map(Range::len)),
            contamination_w: self.contamination_w.clone(),
            excerpt: self.excerpt.as_ref().map(|excerpt| excerpt.by_antenna(network)),
            ..*self
        }
    }

    /// Refuses lists that do not fit `layout`, whose users have been checked.
    pub(super) fn check(&self, layout: &Layout) -> Result<(), Invalid> {
        let (sites, users) = (layout.sites.len(), layout.users.len());
        Invalid::unless_length("neighbours.links", self.links.len(), sites, "site")?;
        check_powers("neighbours.interference_w", &self.interference_w, users, "user")?;
        check_powers("neighbours.contamination_w", &self.contamination_w, sites, "site")?;
        let is_served = |&m: &usize| layout.users.get(m).is_some_and(|user| !user.serving.is_empty());
        if let Some(k) = self.links.iter().position(|l| !l.is_sorted_by(|a, b| a < b) || !l.iter().all(is_served)) {
            return Err(Invalid::field(
                format_args!("neighbours.links[{k}]"),
                "another list",
                "served users, ascending",
            ));
        }
        self.excerpt.as_ref().map_or(Ok(()), |excerpt| excerpt.check(layout, &self.links))?;
        let own_sites = self.excerpt.as_ref().map_or(sites, |excerpt| excerpt.sites.len());
        for (m, user) in layout.users.iter().enumerate().filter(|_| self.threshold_db.is_finite()) {
            if let Some(k) = user.serving.iter().find(|&&k| k < own_sites && self.links[k].binary_search(&m).is_err()) {
                let field = format!("neighbours.links[{k}]");
                return Err(Invalid::field(field, format_args!("no user {m}"), "every user that the site serves"));
            }
        }
        Ok(())
    }
}

pub(super) fn check_powers(field: &str, powers_w: &[f64], length: usize, each: &str) -> Result<(), Invalid> {
    Invalid::unless_length(field, powers_w.len(), length, each)?;
    powers_w.iter().try_for_each(|&power_w| Invalid::unless_within(field, power_w, 0.0..=1e50))
}

impl Site {
    /// This site with other gains and covariances.
    pub(super) fn with_links(&self, gain_db: Vec<f64>, covariance: Option<Vec<crate::C64>>) -> Self {
        Self { gain_db, covariance, ..*self }
    }
}

impl Layout {
    /// This frame and these powers with other sites, users and links.
    pub(super) fn with(&self, sites: Vec<Site>, users: Vec<User>, neighbours: Neighbours) -> Self {
        Self { sites, users, neighbours: Some(neighbours), ..*self }
    }
}

impl Network {
    /// The threshold of its links, unless it has them all.
    pub fn neighbour_db(&self) -> Option<f64> {
        self.neighbours().map(|neighbours| neighbours.threshold_db).filter(|db| db.is_finite())
    }

    /// Whether it lacks links.
    #[doc(hidden)]
    pub fn is_sparse(&self) -> bool {
        self.neighbours().is_some()
    }

    /// Refuses a network whose gains are too many to store, and are drawn only for those who ask for neighbours.
    #[doc(hidden)]
    pub fn check_stored(&self) -> Result<(), Invalid> {
        if !self.is_sparse() || self.neighbour_db().is_some() {
            return Ok(());
        }
        let antennas = self.sites().iter().map(|site| site.antennas).sum();
        limits::check_size(
            self.layout().users.iter().map(|user| user.antennas).sum(),
            self.layout.pilots,
            self.sites().len(),
            antennas,
        )
        .map_err(|error| {
            Invalid::new(format_args!("{error}. With ‹neighbour_db› this scenario can be solved, run and split"))
        })
    }

    pub(super) fn neighbours(&self) -> Option<&Neighbours> {
        self.layout.neighbours.as_ref()
    }

    /// The users over which the gains and channels of `site` run.
    #[doc(hidden)]
    #[inline]
    pub fn linked(&self, site: usize) -> impl DoubleEndedIterator<Item = usize> + ExactSizeIterator + Clone {
        let links = self.neighbours().map(|neighbours| &neighbours.links[site][..]);
        (0..self.sites()[site].gain_db.len()).map(move |link| links.map_or(link, |links| links[link]))
    }

    /// Where `user` stands among those.
    #[inline]
    pub(crate) fn link_of(&self, site: usize, user: usize) -> Option<usize> {
        self.neighbours().map_or(Some(user), |neighbours| neighbours.links[site].binary_search(&user).ok())
    }

    /// αₖₘ at an active site; 0 with no link.
    #[inline]
    pub(crate) fn gain(&self, site: usize, user: usize) -> f64 {
        self.link_of(site, user).map_or(0.0, |link| self.gains(site)[link])
    }

    /// In a sparse network, the sites that have a link to `user`, ascending, with its α.
    pub(crate) fn reaching(&self, user: usize) -> &[(usize, f64)] {
        &self.reaching[user]
    }

    /// The noise that the beams of `user` are designed for: N₀, and what the sites with no link to it usually send it.
    pub(crate) fn noise_at_w(&self, user: usize) -> f64 {
        self.noise_w + USUAL_SHARE * self.left_out_w(user)
    }

    /// What those sites could send it beyond that. The bound counts it too, and so stays one.
    pub(crate) fn reserve_w(&self, user: usize) -> f64 {
        (1.0 - USUAL_SHARE) * self.left_out_w(user)
    }

    fn left_out_w(&self, user: usize) -> f64 {
        self.neighbours().map_or(0.0, |neighbours| neighbours.interference_w[user])
    }

    /// N₀, and an even share of the pilots of the users with no link to `site`.
    pub(crate) fn pilot_noise_w(&self, site: usize, pilots: usize) -> f64 {
        self.noise_w + self.neighbours().map_or(0.0, |neighbours| neighbours.contamination_w[site] / pilots as f64)
    }

    /// The network with all its links, if they are stored.
    pub(crate) fn stored(&self) -> Option<&Self> {
        match self.whole.as_deref() {
            Some(Whole::Stored(network)) => Some(network),
            _ => Some(self).filter(|_| !self.is_sparse()),
        }
    }

    /// α in dB from `site` to every user, linked or not.
    pub(crate) fn whole_gain_db(&self, site: usize) -> Cow<'_, [f64]> {
        if let Some(Whole::Drawn(terrain)) = self.whole.as_deref() {
            let (gain_db, antennas) =
                (terrain.drawn_gain_db(site), self.layout().users.iter().map(|user| user.antennas));
            return if self.has_streams() { repeated(&gain_db, antennas) } else { gain_db }.into();
        }
        self.stored().map(|network| network.sites()[site].gain_db[..].into()).unwrap_or_else(|| {
            let mut gain_db = vec![f64::NEG_INFINITY; self.users().len()];
            self.linked(site).zip(&self.sites()[site].gain_db).for_each(|(m, &db)| gain_db[m] = db);
            gain_db.into()
        })
    }

    /// This network with the links that serve, and those on which αP/N₀ is at least `threshold_db`.
    pub(super) fn trimmed(&self, threshold_db: f64, cluster_db: Option<f64>) -> Result<Self, Invalid> {
        let (users, kept) = (self.users().len(), AtomicUsize::new(0));
        let task = |sites: &[usize]| {
            let mut interference_w = vec![0.0; users];
            let of_site = |&k: &usize| {
                let (site, links, contamination_w) = self.trim_site(k, threshold_db, &mut interference_w);
                let kept = kept.fetch_add(links.len(), Ordering::Relaxed) + links.len();
                (kept <= limits::LINKS).then_some((k, site, links, contamination_w))
            };
            Some((sites.iter().map(of_site).collect::<Option<Vec<_>>>()?, interference_w))
        };
        let tasks =
            self.roster.sites().par_chunks(TASK_SITES).map(task).collect::<Option<Vec<_>>>().ok_or_else(|| {
                Invalid::field(
                    "‹neighbour_db›",
                    threshold_db,
                    format_args!("one that keeps at most {} links", limits::LINKS),
                )
            })?;
        let mut neighbours = Neighbours { threshold_db, cluster_db, ..Neighbours::unchosen(self.sites().len(), users) };
        let mut sites: Vec<Site> = self.sites().iter().map(|site| site.with_links(Vec::new(), None)).collect();
        for (trimmed, interference_w) in tasks {
            neighbours.interference_w.iter_mut().zip(interference_w).for_each(|(sum, part)| *sum += part);
            for (k, site, links, contamination_w) in trimmed {
                (sites[k], neighbours.links[k], neighbours.contamination_w[k]) = (site, links, contamination_w);
            }
        }
        let whole = self.whole.clone().unwrap_or_else(|| Arc::new(Whole::Stored(self.clone())));
        Ok(Self { whole: Some(whole), ..Self::of_users(self.layout.with(sites, self.users().to_vec(), neighbours))? })
    }

    /// Site `k` with its links, and the pilot power of the other users. Its power at those is added to `interference_w`.
    fn trim_site(&self, k: usize, threshold_db: f64, interference_w: &mut [f64]) -> (Site, Vec<usize>, f64) {
        let (site, gain_db, mut served) =
            (&self.sites()[k], self.whole_gain_db(k), self.served_by(k).iter().peekable());
        let least_db = threshold_db + self.layout.noise_dbm - site.max_power_dbm;
        let (mut links, mut contamination_w) = (Vec::new(), 0.0);
        for (m, &db) in gain_db.iter().enumerate().filter(|&(m, _)| self.pilot_power_w[m] > 0.0) {
            if served.next_if_eq(&&m).is_some() || db >= least_db {
                links.push(m);
            } else {
                let gain = from_db(db);
                interference_w[m] += gain * self.max_power_w[k];
                contamination_w += gain * self.pilot_power_w[m] * self.users()[m].antennas as f64;
            }
        }
        let covariance = site.covariance.as_ref().map(|all| pick(all, site.antennas.pow(2), links.iter().copied()));
        (site.with_links(pick(&gain_db, 1, links.iter().copied()), covariance), links, contamination_w)
    }
}

/// These `rows` of a `matrix` of this `width`.
pub(super) fn pick<T: Copy>(matrix: &[T], width: usize, rows: impl Iterator<Item = usize>) -> Vec<T> {
    rows.flat_map(|row| &matrix[row * width..][..width]).copied().collect()
}

#[cfg(test)]
mod tests {
    use crate::Settings;
    use crate::network::{NetworkDrop, Scenario};

    /// The same drop with gains that are drawn when they are asked for, and with those gains stored.
    #[test]
    fn a_network_too_large_to_store_has_the_links_and_channels_of_its_stored_twin() {
        let drawn = Scenario { cells: 7, cells_per_pool: 3, ..Scenario::default() }.network(3, false).unwrap();
        let mut layout = drawn.layout().clone();
        layout.neighbours = None;
        layout.sites.iter_mut().enumerate().for_each(|(k, site)| site.gain_db = drawn.whole_gain_db(k).into_owned());
        let stored = super::Network::new(layout).unwrap();
        for clusters in ["given", "strongest"] {
            let mut settings = Settings { neighbour_db: Some(10.0), ..Settings::default() };
            settings.set("clusters", clusters).unwrap();
            let [sparse, twin] = [&drawn, &stored].map(|network| network.reclustered(&settings).unwrap().unwrap());
            assert_eq!(sparse.layout(), twin.layout());

            let (drop, mut powers) = (NetworkDrop::drawn(sparse, 3), Vec::new());
            for &k in twin.roster().sites() {
                let (whole, antennas) = (drop.channel(k), twin.sites()[k].antennas);
                assert_eq!(drop.site_channels(k, 1).channel, super::pick(&whole, antennas, twin.linked(k)));
                let gain = |entry: usize| super::from_db(stored.sites()[k].gain_db[entry / antennas]);
                powers.extend(whole.iter().enumerate().map(|(entry, h)| h.norm_sqr() / gain(entry)));
            }
            assert!((powers.iter().sum::<f64>() / powers.len() as f64 - 1.0).abs() < 0.03);
            powers.sort_by(f64::total_cmp);
            assert!(powers.is_sorted_by(|a, b| b - a > 1e-13), "two blocks share their numbers");
        }
    }
}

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
    Stored(Box<Network>),
    Drawn(Box<Terrain>),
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
        .and_then(|()| {
            Invalid::unless_within("number of MBSs", self.roster.nodes().len() - self.roster.pools(), limits::MBSS)
        })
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

    /// Where its sites and users stand, if it is too large to store.
    fn terrain(&self) -> Option<&Terrain> {
        if let Some(Whole::Drawn(terrain)) = self.whole.as_deref() { Some(terrain) } else { None }
    }

    /// α in dB from `site` to every user, linked or not.
    pub(crate) fn whole_gain_db(&self, site: usize) -> Cow<'_, [f64]> {
        if let Some(terrain) = self.terrain() {
            return self.for_each_antenna(terrain.drawn_gain_db(site, 0..self.layout().users.len())).into();
        }
        self.stored().map(|network| network.sites()[site].gain_db[..].into()).unwrap_or_else(|| {
            let mut gain_db = vec![f64::NEG_INFINITY; self.users().len()];
            self.linked(site).zip(&self.sites()[site].gain_db).for_each(|(m, &db)| gain_db[m] = db);
            gain_db.into()
        })
    }

    /// All users of a scenario have as many antennas.
    fn for_each_antenna(&self, gain_db: Vec<f64>) -> Vec<f64> {
        if self.has_streams() { repeated(&gain_db, gain_db.iter().map(|_| self.antennas_of(0).len())) } else { gain_db }
    }

    /// The users whose gains from `site` count one by one, ascending: all, or in a network too large to store those
    /// within its reach. The others are its *far field*, and count by their mean.
    pub(crate) fn near(&self, site: usize) -> impl Iterator<Item = Range<usize>> {
        let (within_reach, all) = match self.terrain() {
            Some(terrain) => (Some(terrain.near(site)), None),
            None => (None, Some(0..self.users().len())),
        };
        let entries = |users: Range<usize>| self.antennas_of(users.start).start..self.antennas_of(users.end - 1).end;
        within_reach.into_iter().flatten().map(entries).chain(all)
    }

    /// Each of those with its α in dB.
    pub(super) fn near_gain_db(&self, site: usize) -> impl Iterator<Item = (usize, f64)> {
        let gain_db = match self.terrain() {
            Some(terrain) => self.for_each_antenna(terrain.drawn_gain_db(site, terrain.near(site).flatten())).into(),
            None => self.whole_gain_db(site),
        };
        self.near(site).flatten().enumerate().map(move |(place, m)| (m, gain_db[place]))
    }

    /// What each user gets from the far field of active sites that send `power_w`.
    pub(crate) fn far_field_w(&self, power_w: impl Fn(usize) -> f64) -> Vec<f64> {
        let (users, sent_w) = (self.users().len(), self.roster.sites().iter().map(|&k| (k, power_w(k))));
        self.terrain().map_or_else(|| vec![0.0; users], |terrain| terrain.far_at_users_w(users, sent_w))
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
            Some((
                sites.iter().map(of_site).collect::<Option<Vec<_>>>()?,
                Vec::from_iter(interference_w.into_iter().enumerate().filter(|&(_, part)| part > 0.0)),
            ))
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
        neighbours.interference_w = self.far_field_w(|k| self.max_power_w[k]);
        let pilots_w =
            self.pilot_power_w.iter().zip(self.users()).map(|(power_w, user)| power_w * user.antennas as f64);
        let far_pilots_w = self.terrain().map(|terrain| terrain.far_at_sites_w(&Vec::from_iter(pilots_w)));
        for (trimmed, interference_w) in tasks {
            interference_w.into_iter().for_each(|(m, part)| neighbours.interference_w[m] += part);
            for (k, site, links, near_w) in trimmed {
                let contamination_w = near_w + far_pilots_w.as_ref().map_or(0.0, |far_w| far_w[k]);
                (sites[k], neighbours.links[k], neighbours.contamination_w[k]) = (site, links, contamination_w);
            }
        }
        let whole = self.whole.clone().unwrap_or_else(|| Arc::new(Whole::Stored(self.clone().into())));
        Ok(Self { whole: Some(whole), ..Self::of_users(self.layout.with(sites, self.users().to_vec(), neighbours))? })
    }

    /// Site `k` with its links, and the pilot power of the other near users. Its power at those is added to `interference_w`.
    fn trim_site(&self, k: usize, threshold_db: f64, interference_w: &mut [f64]) -> (Site, Vec<usize>, f64) {
        let (site, mut served) = (&self.sites()[k], self.served_by(k).iter().peekable());
        let least_db = threshold_db + self.layout.noise_dbm - site.max_power_dbm;
        let (mut links, mut gain_db, mut contamination_w) = (Vec::new(), Vec::new(), 0.0);
        for (m, db) in self.near_gain_db(k).filter(|&(m, _)| self.pilot_power_w[m] > 0.0) {
            if served.next_if_eq(&&m).is_some() || db >= least_db {
                links.push(m);
                gain_db.push(db);
            } else {
                let gain = from_db(db);
                interference_w[m] += gain * self.max_power_w[k];
                contamination_w += gain * self.pilot_power_w[m] * self.users()[m].antennas as f64;
            }
        }
        let covariance = site.covariance.as_ref().map(|all| pick(all, site.antennas.pow(2), links.iter().copied()));
        (site.with_links(gain_db, covariance), links, contamination_w)
    }
}

/// These `rows` of a `matrix` of this `width`.
pub(super) fn pick<T: Copy>(matrix: &[T], width: usize, rows: impl Iterator<Item = usize>) -> Vec<T> {
    rows.flat_map(|row| &matrix[row * width..][..width]).copied().collect()
}

#[cfg(test)]
mod tests {
    use crate::network::{NetworkDrop, Scenario};
    use crate::{Key, Settings, pilots, rates, rounds};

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

    /// Beside its stored twin, in which every link counts, and with the same beams on the same channels.
    #[test]
    fn the_far_field_has_its_mean_and_the_realised_se_is_within_a_thousandth() {
        for user_antennas in [1, 2] {
            let scenario =
                Scenario { cells: 250, users: 3, rrhs: 5, coherence: 200, user_antennas, ..Scenario::default() };
            let (drawn, mut settings) = (scenario.network(5, false).unwrap(), Settings::best());
            (settings.neighbour_db, settings.max_iterations) = (Some(10.0), 2);
            let mut layout = drawn.layout().clone();
            layout.neighbours = None;
            for (k, site) in layout.sites.iter_mut().enumerate() {
                site.gain_db = drawn.by_user().whole_gain_db(k).into_owned();
            }
            let stored = super::Network::new(layout).unwrap();
            let [sparse, twin] = [&drawn, &stored].map(|network| network.reclustered(&settings).unwrap().unwrap());

            let is_far = |k: usize, m: usize| !sparse.near(k).any(|users| users.contains(&m));
            let beyond = |&k: &usize| {
                let gains = stored.gains(k).iter().enumerate().filter(|&(m, _)| is_far(k, m));
                gains.map(|(_, gain)| gain).sum::<f64>()
            };
            let far = twin.roster().sites().iter().map(beyond).sum::<f64>();
            assert!((sparse.far_field_w(|_| 1.0).iter().sum::<f64>() / far - 1.0).abs() < 0.04);

            let (drop, plan) =
                (NetworkDrop::drawn(sparse.clone(), 5), pilots::schedule(&sparse, &settings, Key(0)).unwrap());
            let beams = rounds::solve(&drop, &plan, &settings, Key(0), || false).unwrap().beams;
            let by_mean = rates::realised(&drop, &plan, &beams).unwrap();
            let by_link = rates::realised_on(&twin, &plan, |k| drop.channel(k), &beams, &()).unwrap();
            assert_ne!(by_mean, by_link);
            assert!((by_mean.iter().sum::<f64>() / by_link.iter().sum::<f64>() - 1.0).abs() < 1e-3);
        }
    }

    #[test]
    fn a_gain_does_not_depend_on_which_others_are_drawn() {
        let scenario = Scenario { cells: 1_500, rrhs: 0, ..Scenario::default() };
        let network = scenario.network(1, false).unwrap();
        for site in [0, 990, 1_499] {
            let whole = network.whole_gain_db(site);
            assert!(network.near_gain_db(site).all(|(m, db)| db == whole[m]));
            assert!((300..1_000).contains(&network.near_gain_db(site).count()));
        }
    }
}

//! Who serves whom, chosen from the gains.

use std::borrow::Cow;

use super::{Layout, Network, SiteKind, User};
use crate::{Clusters, Invalid, Settings};

/// A link is live if its pilot arrives at this SNR or more.
const LIVE_SNR_DB: f64 = -20.0;
/// A window and a cap that leave nobody out. A link with no path is still outside it.
const NO_BOUNDS: (f64, usize) = (f64::MAX, usize::MAX);

/// The window of the clusters that `settings` ask for, if they have one.
fn window_db(settings: &Settings) -> Option<f64> {
    (settings.clusters == Clusters::Strongest).then_some(settings.cluster_db)
}

impl Layout {
    /// The serving sites of each user, from the links that are `usable`.
    ///
    /// A user goes to its strongest MBS if that beats its best RRH. Each RRH takes the strongest `users_per_rrh` of the
    /// others, for whom it is in the pool and within `window_db` of their best. A user left over goes to its strongest
    /// MBS; if it has none, it gets a place at an RRH from a user who has another.
    #[doc(hidden)]
    pub fn strongest_clusters(&self, window_db: f64, usable: impl Fn(usize, usize) -> bool) -> Vec<Vec<usize>> {
        self.strongest_of(
            |k| self.sites[k].gain_db.iter().copied().enumerate(),
            (window_db, self.users_per_rrh),
            |k, m, _| usable(k, m),
        )
    }

    /// The same with no window and no cap. A layout that takes them sets `shared_pilots`.
    #[doc(hidden)]
    pub fn all_clusters(&self, usable: impl Fn(usize, usize) -> bool) -> Vec<Vec<usize>> {
        self.strongest_of(|k| self.sites[k].gain_db.iter().copied().enumerate(), NO_BOUNDS, |k, m, _| usable(k, m))
    }

    fn is_live(&self, site: usize, gain_db: f64) -> bool {
        let pilot_dbm = if self.sites[site].kind == SiteKind::Rrh { self.rue_pilot_dbm } else { self.bue_pilot_dbm };
        gain_db + pilot_dbm - self.noise_dbm >= LIVE_SNR_DB
    }

    /// The window and the cap of the clusters of `settings`, and whether only live links count. Given clusters cannot follow
    /// the gains, so a network that is planned anew takes the rule that is most like an import's.
    fn rule(&self, settings: &Settings) -> Option<((f64, usize), bool)> {
        match settings.clusters {
            Clusters::Strongest => Some(((settings.cluster_db, self.users_per_rrh), false)),
            Clusters::Given if settings.replan_every.is_none() => None,
            Clusters::Given if !self.shared_pilots => Some(((NO_BOUNDS.0, self.users_per_rrh), true)),
            Clusters::Given | Clusters::All => Some((NO_BOUNDS, true)),
        }
    }

    /// `row_of` gives a site's users with their gains, which may have to be drawn. `usable` is also told the link's.
    fn strongest_of<Row: Iterator<Item = (usize, f64)>>(
        &self,
        row_of: impl Fn(usize) -> Row,
        (window_db, cap): (f64, usize),
        usable: impl Fn(usize, usize, f64) -> bool,
    ) -> Vec<Vec<usize>> {
        let users = 0..self.users.len();
        let of_kind = |kind: SiteKind| (0..self.sites.len()).filter(move |&k| self.sites[k].kind == kind);
        let strongest = |kind: SiteKind| {
            let mut best: Vec<(f64, Option<usize>)> = vec![(f64::NEG_INFINITY, None); users.len()];
            for k in of_kind(kind) {
                for (m, db) in row_of(k) {
                    if db > best[m].0 && usable(k, m, db) {
                        best[m] = (db, Some(k));
                    }
                }
            }
            best
        };
        let (best_rrh, best_mbs) = (strongest(SiteKind::Rrh), strongest(SiteKind::Mbs));

        let (mut serving, mut served) = (vec![Vec::new(); users.len()], vec![Vec::new(); self.sites.len()]);
        for k in of_kind(SiteKind::Rrh) {
            let wants = |&(m, db): &(usize, f64)| best_rrh[m].0 >= best_mbs[m].0 && db >= best_rrh[m].0 - window_db;
            let is_in_pool = |m: usize| best_rrh[m].1.is_some_and(|best| self.sites[best].pool == self.sites[k].pool);
            let mut wanted =
                Vec::from_iter(row_of(k).filter(wants).filter(|&(m, db)| is_in_pool(m) && usable(k, m, db)));
            wanted.sort_by(|a, b| b.1.total_cmp(&a.1));
            served[k].extend(wanted.iter().take(cap).map(|&(m, _)| m));
            served[k].iter().for_each(|&m| serving[m].push(k));
        }
        // A network too large to store has an MBS in every cell, and no use for the last resort.
        let gain_db = |k: usize, m: usize| self.sites[k].gain_db.get(m).copied().unwrap_or(f64::NEG_INFINITY);
        for m in users {
            if !serving[m].is_empty() || best_mbs[m].1.inspect(|&k| serving[m].push(k)).is_some() {
                continue;
            }
            let is_live = |k: usize| gain_db(k, m).is_finite() && usable(k, m, gain_db(k, m));
            let spare = |k: usize| served[k].iter().rposition(|&other| serving[other].len() > 1);
            let has_place = |&k: &usize| is_live(k) && (served[k].len() < cap || spare(k).is_some());
            let stronger = |k: usize, l: usize| if gain_db(l, m) > gain_db(k, m) { l } else { k };
            let Some(k) = of_kind(SiteKind::Rrh).filter(has_place).reduce(stronger) else { continue };
            if let Some(place) = spare(k).filter(|_| served[k].len() == cap) {
                serving[served[k].remove(place)].retain(|&site| site != k);
            }
            served[k].push(m);
            serving[m].push(k);
        }
        serving
    }
}

impl Network {
    /// This network with the clusters and the links that `settings` ask for, unless it has them already. Fixed pilots
    /// belong to the old clusters, and go with them.
    #[doc(hidden)]
    pub fn reclustered(&self, settings: &Settings) -> Result<Option<Self>, Invalid> {
        self.by_user().reclustered_by_user(settings)?.map(Self::by_antenna).transpose()
    }

    fn reclustered_by_user(&self, settings: &Settings) -> Result<Option<Self>, Invalid> {
        let cluster_db = window_db(settings);
        if let Some(neighbours) = self.neighbours().filter(|_| self.neighbour_db().is_some()) {
            let is_alike = cluster_db.is_none_or(|db| neighbours.cluster_db == Some(db))
                && (settings.clusters != Clusters::All || self.layout().shared_pilots);
            let refusal =
                || split_otherwise().within(format_args!("its links are from {} dB", neighbours.threshold_db));
            return if is_alike && settings.neighbour_db == self.neighbour_db() { Ok(None) } else { Err(refusal()) };
        }
        if settings.replan_every.is_some() {
            self.check_renewable()?;
        }
        let Some(threshold_db) = settings.neighbour_db.filter(|_| settings.replan_every.is_none()) else {
            return self.check_stored().and_then(|()| self.with_clusters(settings));
        };
        if self.layout().motion.is_some() {
            return Err(Invalid::new(
                "moving users soon leave the links of ‹neighbour_db›; renew those with ‹replan_every›",
            ));
        }
        self.with_clusters(settings)?.as_ref().unwrap_or(self).trimmed(threshold_db, cluster_db).map(Some)
    }

    fn check_renewable(&self) -> Result<(), Invalid> {
        let cause = if self.is_sparse() {
            "it measures every link, and this network is too large for that"
        } else if self.sites().iter().any(|site| site.covariance.is_some()) {
            "it measures gains alone, and this network's covariances would not follow them"
        } else {
            return Ok(());
        };
        Err(Invalid::new(format_args!("‹replan_every› makes no sense here: {cause}")))
    }

    /// This network of every link with other gains in dB as `[site][user]`, other `serving` sites and no fixed pilots. It
    /// has the links that `settings` ask for.
    pub(crate) fn renewed(
        &self,
        gain_db: Vec<Vec<f64>>,
        serving: &[Vec<usize>],
        settings: &Settings,
    ) -> Result<Self, Invalid> {
        let given = self.layout();
        Invalid::unless_length("gains", gain_db.len(), given.sites.len(), "site")?;
        Invalid::unless_length("clusters", serving.len(), given.users.len(), "user")?;
        let sites = given.sites.iter().zip(gain_db).map(|(site, gain_db)| site.with_links(gain_db, None)).collect();
        let user = |(user, serving): (&User, &Vec<usize>)| User { serving: serving.clone(), pilot: None, ..*user };
        let users = given.users.iter().zip(serving).map(user).collect();
        let network = Self::of_users(Layout { sites, users, neighbours: None, ..*given })?;
        network.linked_by_user(settings)?.unwrap_or(network).by_antenna()
    }

    /// This network with the links that `settings` ask for. Only one that is planned anew keeps all the others until here.
    #[doc(hidden)]
    pub fn linked_for(&self, settings: &Settings) -> Result<Cow<'_, Self>, Invalid> {
        let linked = self.by_user().linked_by_user(settings)?.map(Self::by_antenna).transpose()?;
        Ok(linked.map_or(Cow::Borrowed(self), Cow::Owned))
    }

    fn linked_by_user(&self, settings: &Settings) -> Result<Option<Self>, Invalid> {
        let cluster_db = window_db(settings);
        let threshold_db = settings.neighbour_db.filter(|_| settings.replan_every.is_some() && !self.is_sparse());
        threshold_db.map(|threshold_db| self.trimmed(threshold_db, cluster_db)).transpose()
    }

    /// The clusters that follow from `gain_db` as `[site][user]`, where a link that is `serving` counts `margin_db` more.
    /// So a user stays until another site is better by that, and a window is as wide to either side.
    pub(crate) fn next_clusters(
        &self,
        gain_db: &[Vec<f64>],
        serving: &[Vec<usize>],
        margin_db: f64,
        settings: &Settings,
    ) -> Vec<Vec<usize>> {
        let (layout, mut favoured) = (self.layout(), gain_db.to_vec());
        for (m, sites) in serving.iter().enumerate() {
            sites.iter().for_each(|&k| favoured[k][m] += margin_db);
        }
        let Some(((window_db, cap), must_live)) = layout.rule(settings) else { return serving.to_vec() };
        let usable =
            |k: usize, m: usize, db: f64| layout.users[m].weight > 0.0 && (!must_live || layout.is_live(k, db));
        layout.strongest_of(|k| favoured[k].iter().copied().enumerate(), (window_db + margin_db / 2.0, cap), usable)
    }

    fn with_clusters(&self, settings: &Settings) -> Result<Option<Self>, Invalid> {
        let (given, row_of) = (self.layout(), |k: usize| self.near_gain_db(k));
        let Some((bounds, must_live)) = given.rule(settings) else { return Ok(None) };
        let usable = |k: usize, m: usize, db: f64| {
            // An import may have kept weaker links on purpose.
            let is_kept = || given.shared_pilots && given.users[m].serving.binary_search(&k).is_ok();
            let is_present = settings.replan_every.is_none() || given.users[m].weight > 0.0;
            is_present && (!must_live || given.is_live(k, db) || is_kept())
        };
        let clusters = given.strongest_of(row_of, bounds, usable);
        let is_same = self.users().iter().map(|user| &user.serving).eq(&clusters);
        let shared_pilots = bounds == NO_BOUNDS;
        if is_same && shared_pilots == given.shared_pilots {
            return Ok(None);
        }
        let mut layout = Layout { shared_pilots, ..given.clone() };
        for (user, serving) in layout.users.iter_mut().zip(clusters) {
            (user.serving, user.pilot) = (serving, user.pilot.filter(|_| is_same));
        }
        Ok(Some(Self { whole: self.whole.clone(), ..Self::of_users(layout)? }))
    }

    /// Refuses `settings` that ask for other clusters or links than this network has.
    pub(crate) fn check_prepared(&self, settings: &Settings) -> Result<(), Invalid> {
        self.by_user().reclustered_by_user(settings)?.map_or(Ok(()), |_| Err(split_otherwise()))
    }

    /// The pairs of an RRH and a user that it serves. Each needs that user's data on the fronthaul.
    pub fn fronthaul_links(&self) -> usize {
        let rrhs = (0..self.sites().len()).filter(|&k| self.sites()[k].kind == SiteKind::Rrh);
        rrhs.map(|k| self.by_user().served_by(k).len()).sum()
    }
}

fn split_otherwise() -> Invalid {
    Invalid::new(
        "it has other clusters or links, and a node holds only the channels of the sites that serve; give the same \
         ‹clusters›, ‹cluster_db› and ‹neighbour_db› when the drop is split",
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::network::{Scenario, Site, User};

    fn clusters(rrhs: &[&[f64]], mbs: Option<&[f64]>, users_per_rrh: usize, window_db: f64) -> Vec<Vec<usize>> {
        let site = |kind: SiteKind| move |gains: &[f64]| Site::new(kind, 1, 0.0, gains.to_vec());
        let sites = rrhs.iter().copied().map(site(SiteKind::Rrh)).chain(mbs.map(site(SiteKind::Mbs)));
        let scenario = Scenario { users_per_rrh, ..Scenario::default() };
        let layout = scenario.layout(sites.collect(), vec![User::new(vec![]); rrhs[0].len()]);
        layout.strongest_clusters(window_db, |_, _| true)
    }

    #[test]
    fn an_rrh_takes_its_strongest_users_within_their_windows_and_the_mbs_the_rest() {
        let rrhs: [&[f64]; 2] = [&[-80.0, -90.0, -95.0, -60.0], &[-94.0, -106.0, -120.0, -60.0]];
        let mbs: &[f64] = &[-100.0, -100.0, -130.0, -59.0];
        assert_eq!(clusters(&rrhs, Some(mbs), 2, 15.0), [vec![0, 1], vec![0], vec![2], vec![2]]);
        assert_eq!(clusters(&rrhs, Some(mbs), 3, 3.0), [vec![0], vec![0], vec![0], vec![2]]);
    }

    #[test]
    fn without_an_mbs_a_user_left_over_gets_a_place_that_another_can_spare() {
        let none = f64::NEG_INFINITY;
        let rrhs: [&[f64]; 2] = [&[-80.0, -90.0, -99.0, none], &[-81.0, -95.0, -99.0, none]];
        assert_eq!(clusters(&rrhs, None, 1, 15.0), [vec![1], vec![0], vec![], vec![]]);
    }
}

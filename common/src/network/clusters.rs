//! Who serves whom, chosen from the gains.

use super::{Layout, Network, SiteKind};
use crate::{Clusters, Invalid, Settings};

impl Layout {
    /// The serving sites of each user, from the links that are `usable`.
    ///
    /// A user goes to its strongest MBS if that beats its best RRH. Each RRH takes the strongest `users_per_rrh` of the
    /// others, for whom it is within `window_db` of their best. A user left over goes to its strongest MBS; if it has
    /// none, it gets a place at an RRH from a user who has another.
    #[doc(hidden)]
    pub fn strongest_clusters(&self, window_db: f64, usable: impl Fn(usize, usize) -> bool) -> Vec<Vec<usize>> {
        let (users, gain_db) = (0..self.users.len(), |k: usize, m: usize| self.sites[k].gain_db[m]);
        let is_live = |k: usize, m: usize| gain_db(k, m).is_finite() && usable(k, m);
        let of_kind = |kind: SiteKind| (0..self.sites.len()).filter(move |&k| self.sites[k].kind == kind);
        let strongest = |kind: SiteKind| {
            let mut best: Vec<(f64, Option<usize>)> = vec![(f64::NEG_INFINITY, None); users.len()];
            for (k, m) in of_kind(kind).flat_map(|k| users.clone().map(move |m| (k, m))) {
                if gain_db(k, m) > best[m].0 && is_live(k, m) {
                    best[m] = (gain_db(k, m), Some(k));
                }
            }
            best
        };
        let (best_rrh, best_mbs) = (strongest(SiteKind::Rrh), strongest(SiteKind::Mbs));

        let (mut serving, mut served) = (vec![Vec::new(); users.len()], vec![Vec::new(); self.sites.len()]);
        for k in of_kind(SiteKind::Rrh) {
            let wants = |&m: &usize| best_rrh[m].0 >= best_mbs[m].0 && gain_db(k, m) >= best_rrh[m].0 - window_db;
            served[k].extend(users.clone().filter(wants).filter(|&m| is_live(k, m)));
            served[k].sort_by(|&m, &n| gain_db(k, n).total_cmp(&gain_db(k, m)));
            served[k].truncate(self.users_per_rrh);
            served[k].iter().for_each(|&m| serving[m].push(k));
        }
        for m in users {
            if !serving[m].is_empty() || best_mbs[m].1.inspect(|&k| serving[m].push(k)).is_some() {
                continue;
            }
            let spare = |k: usize| served[k].iter().rposition(|&other| serving[other].len() > 1);
            let has_place = |&k: &usize| is_live(k, m) && (served[k].len() < self.users_per_rrh || spare(k).is_some());
            let stronger = |k: usize, l: usize| if gain_db(l, m) > gain_db(k, m) { l } else { k };
            let Some(k) = of_kind(SiteKind::Rrh).filter(has_place).reduce(stronger) else { continue };
            if let Some(place) = spare(k).filter(|_| served[k].len() == self.users_per_rrh) {
                serving[served[k].remove(place)].retain(|&site| site != k);
            }
            served[k].push(m);
            serving[m].push(k);
        }
        serving
    }
}

impl Network {
    /// This network with the clusters that `settings` ask for, unless it has them already. Fixed pilots belong to the
    /// old clusters, and go with them.
    #[doc(hidden)]
    pub fn reclustered(&self, settings: &Settings) -> Result<Option<Self>, Invalid> {
        let clusters = match settings.clusters {
            Clusters::Given => return Ok(None),
            Clusters::Strongest => self.layout().strongest_clusters(settings.cluster_db, |_, _| true),
        };
        if self.users().iter().map(|user| &user.serving).eq(&clusters) {
            return Ok(None);
        }
        let mut layout = self.layout().clone();
        layout.users.iter_mut().zip(clusters).for_each(|(user, serving)| (user.serving, user.pilot) = (serving, None));
        Self::new(layout).map(Some)
    }

    /// The pairs of an RRH and a user that it serves. Each needs that user's data on the fronthaul.
    pub fn fronthaul_links(&self) -> usize {
        let rrhs = (0..self.sites().len()).filter(|&k| self.sites()[k].kind == SiteKind::Rrh);
        rrhs.map(|k| self.served_by(k).len()).sum()
    }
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

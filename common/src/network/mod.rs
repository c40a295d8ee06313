//! Sites, users and their large-scale gains: all that the coordinator knows.

mod air;
mod antennas;
mod channels;
mod clusters;
mod covariance;
mod excerpt;
mod fading;
mod layout;
pub mod limits;
mod motion;
mod neighbours;
mod placement;
mod pools;
mod reach;
mod roster;
mod scattering;
mod scenario;
mod timeline;

#[doc(hidden)]
pub use air::{Air, SiteSource};
#[doc(hidden)]
pub use antennas::MatrixRows;
pub use channels::{GivenChannels, NetworkDrop, SiteChannels};
#[doc(hidden)]
pub use excerpt::Contact;
pub use layout::{Layout, Site, SiteKind, User};
#[doc(hidden)]
pub use motion::Motion;
#[doc(hidden)]
pub use neighbours::Neighbours;
pub use roster::{NodeId, Roster};
#[doc(hidden)]
pub use scattering::Scattering;
pub use scenario::Scenario;
pub use timeline::Timeline;

use std::sync::{Arc, OnceLock};

use crate::spans::consecutive;
use crate::{C64, Invalid};

/// A [`Layout`] that has passed every check, with its gains and powers in linear units.
///
/// A user with N antennas counts as N users in all its lists, and in those of channels, pilots and beams. Only
/// [`layout`](Self::layout) and [`by_user`](Self::by_user) have each user once.
#[derive(Clone, Debug)]
pub struct Network {
    layout: Arc<Layout>,
    roster: Roster,
    served: Vec<Vec<usize>>,
    beam_lengths: Vec<usize>,
    gains: Arc<[Vec<f64>]>,
    /// R as `[site][link][antenna][antenna]`; each site's is worked out when it is first wanted.
    covariances: Arc<[OnceLock<Vec<C64>>]>,
    max_power_w: Vec<f64>,
    pilot_power_w: Vec<f64>,
    noise_w: f64,
    /// Only a sparse network has these: the sites linked to each user, and the links that it lacks.
    reaching: Vec<Vec<(usize, f64)>>,
    whole: Option<Arc<neighbours::Whole>>,
    /// Only if some user has several.
    antennas: Option<Arc<antennas::Antennas>>,
}

impl Network {
    /// Checks `layout`. An error names the field as a drop file spells it.
    pub fn new(layout: Layout) -> Result<Self, Invalid> {
        let network = Self::of_users(layout)?;
        (0..network.sites().len()).try_for_each(|site| network.check_covariances(site))?;
        network.by_antenna()
    }

    /// The same [by user](Self::by_user), for covariances that are drawn or were checked before.
    fn of_users(layout: Layout) -> Result<Self, Invalid> {
        layout.check().and_then(|()| Self::build(layout, false))
    }

    /// This network with any sites `serving` each user, as one node, to score beams that ignore the clusters. The users
    /// send their pilots as before.
    #[doc(hidden)]
    pub fn widened(&self, serving: Vec<Vec<usize>>) -> Result<Self, Invalid> {
        let mut layout = self.layout().clone();
        layout.users.iter_mut().zip(serving).for_each(|(user, serving)| user.serving = serving);
        layout.check_links()?;
        Self { pilot_power_w: self.by_user().pilot_power_w.clone(), ..Self::build(layout, true)? }.by_antenna()
    }

    /// This network with other `weights` for its users.
    #[doc(hidden)]
    pub fn reweighed(&self, weights: &[f64]) -> Result<Self, Invalid> {
        Invalid::unless_length("‹weight›", weights.len(), self.layout().users.len(), "user")?;
        let mut layout = self.layout().clone();
        for (m, (user, &weight)) in layout.users.iter_mut().zip(weights).enumerate() {
            if weight != 0.0 {
                Invalid::unless_within(format_args!("‹weight› of user {m}, unless 0"), weight, limits::WEIGHT)?;
            }
            user.weight = weight;
        }
        Self { layout: layout.into(), ..self.by_user().clone() }.by_antenna()
    }

    fn build(layout: Layout, is_one_node: bool) -> Result<Self, Invalid> {
        let mut served = vec![Vec::new(); layout.sites.len()];
        for (m, user) in layout.users.iter().enumerate() {
            user.serving.iter().for_each(|&k| served[k].push(m));
        }
        let linear = |site: &Site| site.gain_db.iter().copied().map(from_db).collect();
        let gains: Arc<[Vec<f64>]> = std::iter::zip(&layout.sites, &served)
            .map(|(site, users)| if users.is_empty() { Vec::new() } else { linear(site) })
            .collect();
        let [rue_w, bue_w] = [layout.rue_pilot_dbm, layout.bue_pilot_dbm].map(watts);
        let pilot_power_w = (layout.users.iter())
            .map(|user| match user.serving.first().map(|&k| layout.sites[k].kind) {
                Some(SiteKind::Rrh) => rue_w,
                Some(SiteKind::Mbs) => bue_w,
                None => 0.0,
            })
            .collect();
        let beam_length = |user: &User| user.serving.iter().map(|&k| layout.sites[k].antennas).sum();
        let mut reaching = vec![Vec::new(); layout.neighbours.as_ref().map_or(0, |_| layout.users.len())];
        for (k, links) in layout.neighbours.iter().flat_map(|neighbours| neighbours.links.iter().enumerate()) {
            links.iter().zip(&gains[k]).for_each(|(&m, &gain)| reaching[m].push((k, gain)));
        }
        Ok(Self {
            roster: Roster::new(&layout, &served, is_one_node),
            max_power_w: layout.sites.iter().map(|site| watts(site.max_power_dbm)).collect(),
            noise_w: watts(layout.noise_dbm),
            beam_lengths: layout.users.iter().map(beam_length).collect(),
            covariances: layout.sites.iter().map(|_| OnceLock::new()).collect(),
            layout: layout.into(),
            reaching,
            whole: None,
            antennas: None,
            served,
            gains,
            pilot_power_w,
        })
    }

    /// The network as a file states it.
    pub fn layout(&self) -> &Layout {
        &self.by_user().layout
    }

    /// Every site, idle ones too.
    pub fn sites(&self) -> &[Site] {
        &self.layout.sites
    }

    /// Every user, unserved ones too; once for each of its antennas.
    pub fn users(&self) -> &[User] {
        &self.layout.users
    }

    /// Its slots and subcarriers.
    pub fn timeline(&self) -> &Timeline {
        &self.layout.timeline
    }

    /// Which node holds which sites and users.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// Mₖ, the users that `site` serves, ascending.
    pub fn served_by(&self, site: usize) -> &[usize] {
        &self.served[site]
    }

    /// The kind of site that serves `user`: RRHs for an RUE, an MBS for a BUE, `None` if it is unserved.
    pub fn tier(&self, user: usize) -> Option<SiteKind> {
        self.users()[user].serving.first().map(|&k| self.sites()[k].kind)
    }

    /// Each serving site of `user`, with the entries of the user's beam that belong to it.
    pub fn beam_spans(&self, user: usize) -> impl Iterator<Item = (usize, std::ops::Range<usize>)> {
        let serving = &self.users()[user].serving;
        serving.iter().copied().zip(consecutive(serving.iter().map(|&k| self.sites()[k].antennas)))
    }

    pub(crate) fn serves(&self, site: usize, user: usize) -> bool {
        self.served_by(site).binary_search(&user).is_ok()
    }

    /// The number of antennas that serve `user`.
    pub fn beam_length(&self, user: usize) -> usize {
        self.beam_lengths[user]
    }

    /// The length of all beams of `node` together.
    pub fn node_beam_length(&self, node: NodeId) -> usize {
        self.roster.users_of(node).iter().map(|&m| self.beam_length(m)).sum()
    }

    /// One beam per user, from the beams of all nodes one after another.
    #[doc(hidden)]
    pub fn beams_by_user(&self, weights: &[C64]) -> Vec<Vec<C64>> {
        let mut beams = Vec::new();
        self.split_by_user(weights, &mut beams);
        beams
    }

    /// The same into `beams` that are empty or of this network.
    #[doc(hidden)]
    pub fn split_by_user(&self, mut weights: &[C64], beams: &mut Vec<Vec<C64>>) {
        beams.resize(self.users().len(), Vec::new());
        for &m in self.roster.users() {
            let beam = weights.split_off(..self.beam_length(m)).unwrap_or_default();
            beams[m].resize(beam.len(), C64::ZERO);
            beams[m].copy_from_slice(beam);
        }
    }

    /// The inverse of [`beams_by_user`](Self::beams_by_user).
    #[doc(hidden)]
    pub fn joined_beams(&self, beams: &[Vec<C64>]) -> Vec<C64> {
        self.roster.users().iter().flat_map(|&m| &beams[m]).copied().collect()
    }

    /// Pₖ.
    pub fn max_power_w(&self, site: usize) -> f64 {
        self.max_power_w[site]
    }

    /// N₀.
    pub fn noise_w(&self) -> f64 {
        self.noise_w
    }

    /// αₖₘ for every [linked](Self::linked) user m. Empty for an idle site, which neither estimates nor transmits.
    pub(crate) fn gains(&self, site: usize) -> &[f64] {
        &self.gains[site]
    }

    /// pₘ for every user m. An unserved user sends no pilot.
    pub(crate) fn pilot_power_w(&self) -> &[f64] {
        &self.pilot_power_w
    }
}

/// 10^(dB/10). No path, −∞ dB, gives 0.
#[inline]
pub(crate) fn from_db(db: f64) -> f64 {
    (db * (std::f64::consts::LN_10 / 10.0)).exp()
}

fn watts(dbm: f64) -> f64 {
    from_db(dbm - 30.0)
}

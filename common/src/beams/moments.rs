//! What one node knows of its own sites' channels, and the mean effect of its beams on every user.

use std::ops::Range;

use super::kernels::{self, unrolled, vectorised};
use super::{energy, inner};
use crate::network::{Network, NodeId};
use crate::pilots::Plan;
use crate::{C64, Invalid, Settings, training};

/// The channel from site k to user m has the mean ĥₖₘ = sₖₘ·zₖ,πₘ and the covariance vₖₘ·I.
pub(crate) struct SiteMoments {
    pub antennas: usize,
    pub max_power_w: f64,
    /// z as `[pilot][antenna]`.
    pub observed: Vec<C64>,
    /// s per user slot. Empty under the paper's model, where s is 0 except on the site's own links.
    pub scale: Vec<f64>,
    /// v per user slot: δ where the channel is estimated, α where it is not.
    pub variance: Vec<f64>,
    /// The links that start here.
    pub links: Vec<usize>,
}

impl SiteMoments {
    pub fn direction(&self, pilot: usize) -> &[C64] {
        &self.observed[pilot * self.antennas..][..self.antennas]
    }
}

/// A user and one site that serves it, both counted within the node.
pub(crate) struct Link {
    pub site: usize,
    pub user: usize,
    pub pilot: usize,
    /// sₖₘ.
    pub scale: f64,
    /// Where wₖₘ lies in the node's beams, which run user after user and site after site.
    pub span: Range<usize>,
}

/// The second moments of one node. There is no place here for another node's channels.
pub(crate) struct Moments {
    /// Whether the means reach every user, and add in amplitude across sites: the exact model.
    pub coherent: bool,
    pub pilots: usize,
    /// The pilot of each user slot.
    pub pilot_of: Vec<usize>,
    /// The slots of the node's own users.
    pub own: Range<usize>,
    pub sites: Vec<SiteMoments>,
    pub links: Vec<Link>,
    /// The links of each own user.
    pub links_of: Vec<Range<usize>>,
}

/// What a node's beams do.
#[derive(Clone)]
pub(crate) struct Effects {
    /// ĝᴴw per own user, in √W.
    pub signal: Vec<C64>,
    /// Σ‖w‖² per own site.
    pub power_w: Vec<f64>,
    /// Per user slot, the mean power that arrives and is not signal: this node's terms of J.
    pub leaks_w: Vec<f64>,
    per_pilot: Vec<C64>,
    per_user: Vec<C64>,
}

impl Moments {
    /// `observed` is [`training::observe`] for each of the node's active sites.
    pub fn new(
        network: &Network,
        plan: &Plan,
        settings: &Settings,
        node: NodeId,
        observed: Vec<Vec<C64>>,
    ) -> Result<Self, Invalid> {
        let roster = network.roster();
        let (own_sites, own_users) = (roster.sites_of(node), roster.users_of(node));
        Invalid::unless_length("received pilots", observed.len(), own_sites.len(), "active site")?;
        let coherent = settings.knows_every_user();
        let pilot_of: Vec<usize> = roster.users().iter().filter_map(|&m| plan.of_user()[m]).collect();
        let own = roster.user_slots(node);

        let (mut links, mut links_of) = (Vec::<Link>::new(), Vec::with_capacity(own_users.len()));
        let mut links_at = vec![Vec::new(); own_sites.len()];
        for (user, &m) in own_users.iter().enumerate() {
            let (first, offset) = (links.len(), links.last().map_or(0, |link| link.span.end));
            for (k, span) in network.beam_spans(m) {
                let site = own_sites.partition_point(|&other| other < k);
                links_at[site].push(links.len());
                let span = offset + span.start..offset + span.end;
                links.push(Link { site, user, pilot: pilot_of[own.start + user], scale: 0.0, span });
            }
            links_of.push(first..links.len());
        }

        let by_slot = |values: &[f64]| roster.users().iter().map(|&m| values[m]).collect::<Vec<f64>>();
        let mut sites = Vec::with_capacity(own_sites.len());
        for ((&k, observed), site_links) in own_sites.iter().zip(observed).zip(links_at) {
            let antennas = network.sites()[k].antennas;
            Invalid::unless_length("received pilots", observed.len(), plan.pilots() * antennas, "pilot and antenna")?;
            let errors = training::errors_under(settings.csi, network, plan, k);
            let mut variance = by_slot(if coherent { &errors.variance } else { network.gains(k) });
            for &link in &site_links {
                let user = links[link].user;
                links[link].scale = errors.scale[own_users[user]];
                variance[own.start + user] = errors.variance[own_users[user]];
            }
            let scale = if coherent { by_slot(&errors.scale) } else { Vec::new() };
            let max_power_w = network.max_power_w(k);
            sites.push(SiteMoments { antennas, max_power_w, observed, scale, variance, links: site_links });
        }
        Ok(Self { coherent, pilots: plan.pilots(), pilot_of, own, sites, links, links_of })
    }

    /// The length of the node's beams.
    pub fn beam_length(&self) -> usize {
        self.links.last().map_or(0, |link| link.span.end)
    }

    /// The effects of w = 0.
    pub fn silence(&self) -> Effects {
        let (pilots, users) = if self.coherent { (self.pilots, self.pilot_of.len()) } else { (0, 0) };
        Effects {
            signal: vec![C64::ZERO; self.own.len()],
            power_w: vec![0.0; self.sites.len()],
            leaks_w: vec![0.0; self.pilot_of.len()],
            per_pilot: vec![C64::ZERO; pilots],
            per_user: vec![C64::ZERO; users],
        }
    }

    /// The node's terms of equations 20 and 21 for the user slots in `reach`, which includes its own:
    /// leakₘ = Σₖ vₖₘ·powerₖ + Σ_{i ≠ m} wᵢᴴ(the known part of Gᵢₘ)wᵢ.
    pub fn apply(&self, beams: &[C64], reach: Range<usize>, effects: &mut Effects) {
        effects.leaks_w[reach.clone()].fill(0.0);
        for (site, power_w) in self.sites.iter().zip(&mut effects.power_w) {
            *power_w = site.links.iter().fold(0.0, |sum, &link| sum + energy(&beams[self.links[link].span.clone()]));
            kernels::add_scaled(&mut effects.leaks_w[reach.clone()], *power_w, &site.variance[reach.clone()]);
        }
        if self.coherent {
            vectorised!(|_| self.add_coherent(beams, effects))
        } else {
            vectorised!(|_| self.add_site_by_site(beams, effects))
        }
    }

    /// Σ_{m on π} cₘsₖₘsₗₘ for each pilot π, under the exact model, leaving out the user slot `without`.
    #[inline(always)]
    pub fn sum_by_pilot(&self, prices: &[f64], [k, l]: [usize; 2], without: Option<usize>, sums: &mut [f64]) {
        sums.fill(0.0);
        let scales = self.sites[k].scale.iter().zip(&self.sites[l].scale);
        for (slot, ((&pilot, price), (s_k, s_l))) in self.pilot_of.iter().zip(prices).zip(scales).enumerate() {
            if Some(slot) != without {
                sums[pilot] += price * s_k * s_l;
            }
        }
    }

    /// Equation 41: each site adds |ĥₖₘᴴwₖᵢ|² to the other users that it serves.
    #[inline(always)]
    fn add_site_by_site(&self, beams: &[C64], effects: &mut Effects) {
        effects.signal.fill(C64::ZERO);
        for link in &self.links {
            let (site, beam) = (&self.sites[link.site], &beams[link.span.clone()]);
            for hearer in site.links.iter().map(|&other| &self.links[other]) {
                let amplitude = inner(site.direction(hearer.pilot), beam) * hearer.scale;
                if hearer.user == link.user {
                    effects.signal[link.user] += amplitude;
                } else {
                    effects.leaks_w[self.own.start + hearer.user] += amplitude.norm_sqr();
                }
            }
        }
    }

    /// Each beam adds |Σₖ ĥₖₘᴴwₖᵢ|² to every other user. One product per pilot serves all who send it.
    #[inline(always)]
    fn add_coherent(&self, beams: &[C64], effects: &mut Effects) {
        let Effects { signal, leaks_w, per_pilot, per_user, .. } = effects;
        for (user, links) in self.links_of.iter().enumerate() {
            per_user.fill(C64::ZERO);
            for link in &self.links[links.clone()] {
                let (site, beam) = (&self.sites[link.site], &beams[link.span.clone()]);
                unrolled!(site.antennas, |n| for (pilot, product) in per_pilot.iter_mut().enumerate() {
                    *product = inner(&site.observed[pilot * n..][..n], &beam[..n]);
                });
                for ((amplitude, scale), &pilot) in per_user.iter_mut().zip(&site.scale).zip(&self.pilot_of) {
                    *amplitude += per_pilot[pilot] * scale;
                }
            }
            signal[user] = std::mem::take(&mut per_user[self.own.start + user]);
            leaks_w.iter_mut().zip(&*per_user).for_each(|(leak, amplitude)| *leak += amplitude.norm_sqr());
        }
    }
}

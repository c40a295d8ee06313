//! What one node knows of its own sites' channels, and the mean effect of its beams on every user.

use std::ops::Range;

use super::by_pilot::ByPilot;
use super::matrix::Matrix;
use super::simd::{LANES, Lanes, Simd, unrolled, vectorised};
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
    /// Under the exact model, where the means reach every user and add in amplitude across sites. Under the paper's,
    /// s is 0 except on a site's own links.
    pub by_pilot: Option<ByPilot>,
    /// v as `[site][served user]`: δ where the channel is estimated, α where it is not.
    pub variances: Matrix,
    pub pilots: usize,
    /// The number of served users.
    pub users: usize,
    /// The places of the node's own users.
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
    /// Per served user, the mean power that arrives and is not signal: this node's terms of J.
    pub leaks_w: Vec<f64>,
    /// Scratch space of the exact model: one beam's amplitudes, and the sum of their squares.
    amplitudes: Vec<[Lanes; 2]>,
    squares: Vec<Lanes>,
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
        let own = roster.user_places(node);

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

        let mut by_pilot = coherent.then(|| ByPilot::new(plan.pilots(), &pilot_of, own_sites.len()));
        let mut variances = Matrix::zeros(own_sites.len(), pilot_of.len());
        let mut sites = Vec::with_capacity(own_sites.len());
        for ((&k, observed), site_links) in own_sites.iter().zip(observed).zip(links_at) {
            let antennas = network.sites()[k].antennas;
            Invalid::unless_length("received pilots", observed.len(), plan.pilots() * antennas, "pilot and antenna")?;
            let errors = training::errors_under(settings.csi, network, plan, k);
            let (variance, known) =
                (variances.row_mut(sites.len()), if coherent { &errors.variance } else { network.gains(k) });
            variance.iter_mut().zip(roster.users()).for_each(|(variance, &m)| *variance = known[m]);
            for &link in &site_links {
                let user = links[link].user;
                links[link].scale = errors.scale[own_users[user]];
                variance[own.start + user] = errors.variance[own_users[user]];
            }
            if let Some(by_pilot) = &mut by_pilot {
                by_pilot.set_scales(sites.len(), roster.users().iter().map(|&m| errors.scale[m]));
            }
            let max_power_w = network.max_power_w(k);
            sites.push(SiteMoments { antennas, max_power_w, observed, links: site_links });
        }
        Ok(Self { by_pilot, variances, pilots: plan.pilots(), users: pilot_of.len(), own, sites, links, links_of })
    }

    pub fn is_coherent(&self) -> bool {
        self.by_pilot.is_some()
    }

    /// The length of the node's beams.
    pub fn beam_length(&self) -> usize {
        self.links.last().map_or(0, |link| link.span.end)
    }

    /// Where an own user's beam lies in the node's beams.
    pub fn beam_span(&self, user: usize) -> Range<usize> {
        let links = &self.links_of[user];
        self.links[links.start].span.start..self.links[links.end - 1].span.end
    }

    /// sₖₘ and zₖ,πₘ for an own site and an own user, as far as the model knows them.
    fn mean(&self, site: usize, user: usize) -> (f64, &[C64]) {
        let links = &self.links[self.links_of[user].clone()];
        let scale = match &self.by_pilot {
            Some(by_pilot) => by_pilot.scale(site, self.own.start + user),
            None => links.iter().find(|own| own.site == site).map_or(0.0, |own| own.scale),
        };
        (scale, self.sites[site].direction(links[0].pilot))
    }

    /// ĥₖₘ for an own site and an own user.
    pub fn estimate(&self, site: usize, user: usize) -> impl Iterator<Item = C64> {
        let (scale, direction) = self.mean(site, user);
        direction.iter().map(move |z| z * scale)
    }

    /// Adds `weight` times the covariance of that channel to an N × N `matrix`.
    pub fn add_error(&self, site: usize, user: usize, weight: f64, matrix: &mut [C64]) {
        let variance = self.variances.row(site)[self.own.start + user];
        matrix.iter_mut().step_by(self.sites[site].antennas + 1).for_each(|entry| entry.re += weight * variance);
    }

    /// Σₖ ĥₖₘᴴwₖᵢ in √W: the known part of what own user m, `at`, receives of the beam of own user i, `from`.
    pub fn amplitude(&self, beams: &[C64], from: usize, at: usize) -> C64 {
        let of_link = |link: &Link| {
            let (scale, direction) = self.mean(link.site, at);
            inner(direction, &beams[link.span.clone()]) * scale
        };
        self.links[self.links_of[from].clone()].iter().map(of_link).sum()
    }

    /// The effects of w = 0.
    pub fn silence(&self) -> Effects {
        let groups = self.by_pilot.as_ref().map_or(0, ByPilot::width);
        Effects {
            signal: vec![C64::ZERO; self.own.len()],
            power_w: vec![0.0; self.sites.len()],
            leaks_w: vec![0.0; self.users],
            amplitudes: vec![Default::default(); groups],
            squares: vec![Default::default(); groups],
        }
    }

    /// The node's terms of equations 20 and 21 for the served users in `hearers`, which includes its own:
    /// leakₘ = Σₖ vₖₘ·powerₖ + Σ_{i ≠ m} wᵢᴴ(the known part of Gᵢₘ)wᵢ.
    pub fn apply(&self, beams: &[C64], hearers: Range<usize>, effects: &mut Effects) {
        for (site, power_w) in self.sites.iter().zip(&mut effects.power_w) {
            *power_w = site.links.iter().fold(0.0, |sum, &link| sum + energy(&beams[self.links[link].span.clone()]));
        }
        self.variances.multiply_transposed(&effects.power_w, hearers.start, &mut effects.leaks_w[hearers]);
        match &self.by_pilot {
            Some(by_pilot) => vectorised!(|simd| self.add_coherent(simd, by_pilot, beams, effects)),
            None => vectorised!(|_| self.add_site_by_site(beams, effects)),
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
    fn add_coherent(&self, simd: impl Simd, by_pilot: &ByPilot, beams: &[C64], effects: &mut Effects) {
        let Effects { signal, leaks_w, amplitudes, squares, .. } = effects;
        squares.fill([0.0; LANES]);
        for (user, links) in self.links_of.iter().enumerate() {
            for link in &self.links[links.clone()] {
                let (site, beam) = (&self.sites[link.site], &beams[link.span.clone()]);
                unrolled!(site.antennas, |n| for pilot in 0..self.pilots {
                    let product = inner(&site.observed[pilot * n..][..n], &beam[..n]);
                    by_pilot.add_amplitudes(simd, link.site, pilot, product, amplitudes);
                }, 2 4);
            }
            let lane = by_pilot.lane(self.own.start + user);
            let [re, im] = amplitudes[lane / LANES].each_mut().map(|part| std::mem::take(&mut part[lane % LANES]));
            signal[user] = C64::new(re, im);
            for (sum, amplitude) in squares.iter_mut().zip(amplitudes.iter_mut()) {
                let [re, im] = std::mem::take(amplitude);
                *sum = simd.add(*sum, simd.add(simd.mul(re, re), simd.mul(im, im)));
            }
        }
        leaks_w.iter_mut().enumerate().for_each(|(place, leak)| *leak += squares.as_flattened()[by_pilot.lane(place)]);
    }
}

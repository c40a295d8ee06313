//! The channels and received pilots of some sites, slot after slot.

use std::sync::Arc;

use super::fading::{Fading, PATHS};
use super::motion::Travel;
use super::neighbours::pick;
use super::{Network, NetworkDrop, SiteChannels, limits};
use crate::pilots::Plan;
use crate::random::{Purpose, complex_normal};
use crate::{C64, Csi, Invalid, Key, training};

/// All that one site's channels and pilot noise follow from. Nothing about another site does.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct SiteSource {
    /// In slot 0, on subcarrier 0.
    pub first: SiteChannels<'static>,
    /// h as `[slot][subcarrier][user][antenna]`. Without it the first channel fades, alike on every subcarrier.
    pub series: Option<Arc<[C64]>>,
    /// Of the fading and of all later pilot noise.
    pub key: Key,
}

/// Some sites in one slot and on one subcarrier. Moving to another allocates nothing.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Air {
    sites: Vec<SiteAir>,
    /// Per site, as [`training::observe`] gives it.
    observed: Vec<Vec<C64>>,
    /// The slot and the subcarrier.
    tuned_to: (usize, usize),
    travel: Option<Travel>,
}

#[derive(Clone, Debug)]
struct SiteAir {
    site: usize,
    source: SiteSource,
    fading: Option<Fading>,
    channel: Vec<C64>,
    pilot_noise: Vec<C64>,
}

impl Air {
    /// The `sites` with their `sources`, in slot 0 and on subcarrier 0.
    pub fn new(network: &Network, sites: &[usize], sources: impl Iterator<Item = SiteSource>) -> Result<Self, Invalid> {
        let mut entries = 0;
        let site_air = |(&site, source): (&usize, SiteSource)| {
            let (channel, fades) =
                (source.first.channel.to_vec(), source.series.is_none() && network.timeline().slots > 1);
            // A site may have no link.
            let fades = fades && !channel.is_empty();
            entries += if fades { PATHS * channel.len() } else { 0 };
            check_fading(entries)?;
            let fading = fades.then(|| Fading::new(network, site, &channel, source.key));
            Ok(SiteAir { site, source, fading, channel, pilot_noise: Vec::new() })
        };
        let sites: Vec<SiteAir> = sites.iter().zip(sources).map(site_air).collect::<Result<_, Invalid>>()?;
        let fades = sites.iter().any(|site| site.fading.is_some());
        let travel = Travel::new(network, sites.iter().map(|air| (air.site, air.source.key))).filter(|_| fades);
        Ok(Self { observed: vec![Vec::new(); sites.len()], sites, tuned_to: (0, 0), travel })
    }

    /// Refuses what [`new`](Self::new) would for these `sites` of `drop`, and draws nothing.
    pub fn check_size(drop: &NetworkDrop, sites: impl Iterator<Item = usize>) -> Result<(), Invalid> {
        let network = drop.network();
        let fading = sites.filter(|&site| drop.series(site).is_none() && network.timeline().slots > 1);
        check_fading(fading.map(|site| PATHS * network.linked(site).len() * network.sites()[site].antennas).sum())
    }

    /// The active sites of `drop`, in the order of the roster.
    pub fn of_drop(drop: &NetworkDrop, plan: &Plan) -> Result<Self, Invalid> {
        let sites = drop.network().roster().sites();
        Self::new(drop.network(), sites, sites.iter().map(|&site| drop.source(site, plan.pilots())))
    }

    /// Some `sites` with no channels of their own but the first, for a caller who will [`set`](Self::set) them.
    pub fn still(drop: &NetworkDrop, plan: &Plan, sites: &[usize]) -> Self {
        let site_air = |&site: &usize| {
            let source = SiteSource { series: None, ..drop.source(site, plan.pilots()) };
            SiteAir { site, channel: source.first.channel.to_vec(), source, fading: None, pilot_noise: Vec::new() }
        };
        let sites: Vec<SiteAir> = sites.iter().map(site_air).collect();
        Self { observed: vec![Vec::new(); sites.len()], sites, tuned_to: (0, 0), travel: None }
    }

    /// Moves to any slot and subcarrier, where `entry` gives h of a site, a user and an antenna.
    pub fn set(&mut self, network: &Network, moment: [usize; 2], entry: impl Fn(usize, usize, usize) -> C64) {
        self.tuned_to = moment.into();
        for SiteAir { site, channel, .. } in &mut self.sites {
            for (m, link) in network.linked(*site).zip(channel.chunks_exact_mut(network.sites()[*site].antennas)) {
                link.iter_mut().enumerate().for_each(|(n, h)| *h = entry(*site, m, n));
            }
        }
    }

    /// Whether the channels of `slot` are known. Drawn fading goes on past the last slot, and a given series does not.
    pub fn reaches(&self, network: &Network, slot: usize) -> bool {
        slot < network.timeline().slots || self.sites.iter().all(|site| site.source.series.is_none())
    }

    /// Moves to a slot that it [`reaches`](Self::reaches).
    pub fn tune(&mut self, network: &Network, slot: usize, subcarrier: usize) {
        let (last_slot, _) = std::mem::replace(&mut self.tuned_to, (slot, subcarrier));
        self.travel.iter_mut().for_each(|travel| travel.go_to(network, slot));
        for (place, SiteAir { site, source, fading, channel, .. }) in self.sites.iter_mut().enumerate() {
            let length = channel.len();
            match (&source.series, fading) {
                (Some(series), _) => {
                    let first = (slot * network.timeline().subcarriers + subcarrier) * length;
                    channel.copy_from_slice(&series[first..][..length]);
                }
                _ if slot == last_slot => {}
                (None, Some(fading)) if slot > 0 => {
                    fading.write(slot, channel);
                    let Some(travel) = &self.travel else { continue };
                    for (entry, link) in channel.chunks_exact_mut(network.sites()[*site].antennas).enumerate() {
                        let root = travel.root(place, network.owner_of(entry).0);
                        link.iter_mut().for_each(|h| *h *= root);
                    }
                }
                (None, _) => channel.copy_from_slice(&source.first.channel),
            }
        }
    }

    /// h of the site at `place`, as `[user][antenna]`.
    pub fn channel(&self, place: usize) -> &[C64] {
        &self.sites[place].channel
    }

    /// That of each site.
    pub fn channels(&self) -> impl Iterator<Item = &[C64]> {
        self.sites.iter().map(|site| &site.channel[..])
    }

    /// A copy of those that no series holds. The others are empty.
    pub fn drawn_channels(&self) -> Vec<Vec<C64>> {
        self.sites
            .iter()
            .map(|air| if air.source.series.is_some() { Vec::new() } else { air.channel.clone() })
            .collect()
    }

    /// Those as `[site antenna, link]`.
    pub fn matrix<'a>(&'a self, network: &'a Network) -> impl Iterator<Item = C64> {
        self.sites.iter().flat_map(|SiteAir { site, channel, .. }| {
            let antennas = network.sites()[*site].antennas;
            (0..antennas).flat_map(move |n| channel.iter().skip(n).step_by(antennas).copied())
        })
    }

    /// By how much the travel so far has changed the gain from the site at `place` to a `user`.
    pub fn drift_db(&self, place: usize, user: usize) -> f64 {
        self.travel.as_ref().map_or(0.0, |travel| 20.0 * travel.root(place, user).log10())
    }

    /// Receives the pilots of this slot and subcarrier, each of which has noise of its own.
    pub fn listen(&mut self, network: &Network, plan: &Plan, csi: Csi) -> Result<(), Invalid> {
        let index = self.noise_index(network);
        for (air, observed) in self.sites.iter_mut().zip(&mut self.observed) {
            air.listen(network, plan, csi, (air.site, index), None, observed)?;
        }
        Ok(())
    }

    /// [`listen`](Self::listen) at some of the sites alone, which are ascending and have every link here. They are the
    /// `sites` of a `view` of the network, which may have other gains and fewer links.
    pub fn listen_at(&mut self, view: &Network, sites: &[usize], plan: &Plan, csi: Csi) -> Result<(), Invalid> {
        let index = self.noise_index(view);
        self.observed.resize(sites.len(), Vec::new());
        for (&site, observed) in sites.iter().zip(&mut self.observed) {
            let place = self.sites.binary_search_by_key(&view.site_index(site), |air| Some(air.site));
            let air =
                &mut self.sites[place.map_err(|_| Invalid::field("site", site, "one whose channels are here"))?];
            let links = view.linked(site).map(|m| view.user_index(m));
            let channel = view.is_sparse().then(|| pick(&air.channel, view.sites()[site].antennas, links));
            observed.clear();
            air.listen(view, plan, csi, (site, index), channel.as_deref(), observed)?;
        }
        Ok(())
    }

    /// Which stream of pilot noise belongs to the slot and subcarrier that it is tuned to.
    fn noise_index(&self, network: &Network) -> u64 {
        (self.tuned_to.0 * network.timeline().subcarriers + self.tuned_to.1) as u64
    }

    /// What each site received when it last listened.
    pub fn observed(&self) -> &[Vec<C64>] {
        &self.observed
    }
}

impl SiteAir {
    /// As `site` of `network`, at the slot and subcarrier of this `index`, on the channel of some `links` or of all.
    fn listen(
        &mut self,
        network: &Network,
        plan: &Plan,
        csi: Csi,
        (site, index): (usize, u64),
        links: Option<&[C64]>,
        observed: &mut Vec<C64>,
    ) -> Result<(), Invalid> {
        observed.resize(plan.pilots() * network.sites()[site].antennas, C64::ZERO);
        self.pilot_noise.resize(observed.len(), C64::ZERO);
        let pilot_noise = if index == 0 || csi != Csi::Estimated {
            &*self.source.first.pilot_noise
        } else {
            let (mut rng, deviation) = (self.source.key.stream(Purpose::PilotNoise, index), network.noise_w().sqrt());
            self.pilot_noise.fill_with(|| complex_normal(&mut rng, deviation));
            &self.pilot_noise
        };
        let channels = SiteChannels { channel: links.unwrap_or(&self.channel).into(), pilot_noise: pilot_noise.into() };
        training::observe_into(network, plan, csi, site, &channels, observed)
    }
}

fn check_fading(entries: usize) -> Result<(), Invalid> {
    Invalid::unless_within("users × antennas × 16 paths of the fading", entries, 0..=limits::CHANNEL_ENTRIES)
}

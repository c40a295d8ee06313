//! True channels and pilot noise: given in a file, or drawn from the seed when they are asked for.

use std::borrow::Cow;
use std::sync::Arc;

use super::neighbours::pick;
use super::{Network, SiteSource, User, from_db, limits};
use crate::beamforming::energy;
use crate::random::{Purpose, Stream, complex_normal, stream};
use crate::{C64, Invalid, Key};

/// What a drop fixes for one site.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct GivenChannels {
    /// h as `[user][antenna]`, with y = hᴴw.
    pub channel: Option<Vec<C64>>,
    /// N·q as `[pilot][antenna]`, in √W.
    pub pilot_noise: Option<Vec<C64>>,
}

impl GivenChannels {
    /// Refuses wrong shapes, and values that are not finite or absurdly large.
    pub fn check(&self, network: &Network, site: usize) -> Result<(), Invalid> {
        let antennas = network.sites()[site].antennas;
        let ceiling = channel_ceiling(network, site);
        let noise_ceiling = network.noise_w() * from_db(limits::SNR_DB);
        if let Some(channel) = &self.channel {
            let entries = network.linked(site).len() * antennas;
            Invalid::unless_length(format_args!("sites[{site}].channel"), channel.len(), entries, "user and antenna")?;
            check_entries(format_args!("sites[{site}].channel"), channel, antennas, ceiling)?;
        }
        match &self.pilot_noise {
            Some(noise) => check_entries(format_args!("sites[{site}].pilot_noise"), noise, antennas, noise_ceiling),
            None => Ok(()),
        }
    }
}

impl SiteSource {
    /// Refuses a series as [`GivenChannels::check`] does a channel, and returns its first one.
    pub fn check_series<'a>(network: &Network, site: usize, series: &'a [C64]) -> Result<&'a [C64], Invalid> {
        let (antennas, timeline) = (network.sites()[site].antennas, network.timeline());
        let (field, length) = (format!("sites[{site}].series"), network.linked(site).len() * antennas);
        let entries = length * timeline.slots * timeline.subcarriers;
        Invalid::unless_length(&field, series.len(), entries, "slot, subcarrier, user and antenna")?;
        for (index, channel) in series.chunks_exact(length).enumerate() {
            let (slot, subcarrier) = (index / timeline.subcarriers, index % timeline.subcarriers);
            check_entries(
                format_args!("{field}[{slot}][{subcarrier}]"),
                channel,
                antennas,
                channel_ceiling(network, site),
            )?;
        }
        Ok(&series[..length])
    }
}

/// The largest |h|². Fading may lift a channel well above its mean gain.
fn channel_ceiling(network: &Network, site: usize) -> f64 {
    from_db(network.layout().gain_ceiling_db(&network.sites()[site]) + 20.0)
}

fn check_entries(
    field: std::fmt::Arguments<'_>,
    entries: &[C64],
    antennas: usize,
    ceiling: f64,
) -> Result<(), Invalid> {
    match entries.iter().position(|entry| !(0.0..=ceiling).contains(&entry.norm_sqr())) {
        None => Ok(()),
        Some(at) => Err(Invalid::field(
            format_args!("{field}[{}][{}]", at / antennas, at % antennas),
            format_args!("[{:?}, {:?}]", entries[at].re, entries[at].im),
            format_args!("a finite number of magnitude at most {:.1e}", ceiling.sqrt()),
        )),
    }
}

fn check_dense(network: &Network) -> Result<(), Invalid> {
    network.check_stored()?;
    network
        .neighbour_db()
        .map_or(Ok(()), |_| Err(Invalid::new("a drop's channels need the network with all its links")))
}

/// One site's side of the air, shaped as in [`GivenChannels`].
#[derive(Clone, Debug, PartialEq)]
pub struct SiteChannels<'a> {
    /// h as `[user][antenna]`.
    pub channel: Cow<'a, [C64]>,
    /// N·q as `[pilot][antenna]`, in √W.
    pub pilot_noise: Cow<'a, [C64]>,
}

/// One realisation of a network: its gains, channels and pilot noise.
#[derive(Clone, Debug)]
pub struct NetworkDrop {
    network: Network,
    given: Vec<GivenChannels>,
    /// Per site, if any has one.
    series: Vec<Option<Arc<[C64]>>>,
    seed: u64,
}

impl NetworkDrop {
    /// A drop whose channels and noise all come from `seed`.
    pub fn drawn(network: Network, seed: u64) -> Self {
        Self { network, given: Vec::new(), series: Vec::new(), seed }
    }

    /// A drop with one entry of `given` per site. What is missing there comes from `seed`.
    pub fn new(network: Network, given: Vec<GivenChannels>, seed: u64) -> Result<Self, Invalid> {
        check_dense(&network)?;
        Invalid::unless_length("channels", given.len(), network.sites().len(), "site")?;
        given.iter().enumerate().try_for_each(|(site, given)| given.check(&network, site))?;
        Ok(Self { network, given, series: Vec::new(), seed })
    }

    /// Gives `site` its channels in every slot and on every subcarrier of the network's timeline, as
    /// `[slot][subcarrier][user][antenna]`. A site without them fades at the users' speed.
    pub fn set_series(&mut self, site: usize, series: Vec<C64>) -> Result<(), Invalid> {
        let sites = self.network.sites().len();
        if site >= sites {
            return Err(Invalid::field("site", site, format_args!("an index below {sites}")));
        }
        check_dense(&self.network)?;
        let first = SiteSource::check_series(&self.network, site, &series)?;
        let entries = series.len() + self.series.iter().flatten().map(|series| series.len()).sum::<usize>();
        Invalid::unless_within("slots × subcarriers × users × antennas", entries, 0..=limits::CHANNEL_ENTRIES)?;
        self.given.resize(sites, GivenChannels::default());
        self.series.resize(sites, None);
        (self.given[site].channel, self.series[site]) = (Some(first.to_vec()), Some(series[..].into()));
        Ok(())
    }

    /// The same channels and noise under another `network` of the same sites and users.
    #[doc(hidden)]
    #[must_use]
    pub fn under(&self, network: Network) -> Self {
        Self { network, given: self.given.clone(), series: self.series.clone(), seed: self.seed }
    }

    /// This drop with the mean gains of its first `slots` at the sites that have a series, unless none has.
    #[doc(hidden)]
    pub fn with_first_gains(&self, slots: usize) -> Result<Option<Self>, Invalid> {
        let (network, mut layout) = (&self.network, self.network.layout().clone());
        let designs = slots.min(layout.timeline.slots) * layout.timeline.subcarriers;
        for (k, series) in self.series.iter().enumerate().filter_map(|(k, series)| Some((k, series.as_ref()?))) {
            let (antennas, ceiling_db) = (layout.sites[k].antennas, layout.gain_ceiling_db(&layout.sites[k]));
            for (m, db) in layout.sites[k].gain_db.iter_mut().enumerate() {
                let own = antennas * network.antennas_of(m).start..antennas * network.antennas_of(m).end;
                let channels = series.chunks_exact(network.users().len() * antennas).take(designs);
                let mean =
                    channels.map(|channel| energy(&channel[own.clone()])).sum::<f64>() / (designs * own.len()) as f64;
                *db = limits::gain_db(10.0 * mean.log10(), ceiling_db);
            }
        }
        (layout != *network.layout()).then(|| Ok(self.under(Network::new(layout)?))).transpose()
    }

    /// The series of `site`, if it was given one.
    pub fn series(&self, site: usize) -> Option<&[C64]> {
        self.series.get(site)?.as_deref()
    }

    /// All that `site` needs in order to receive `pilots` pilots in every slot.
    #[doc(hidden)]
    pub fn source(&self, site: usize, pilots: usize) -> SiteSource {
        let SiteChannels { channel, pilot_noise } = self.site_channels(site, pilots);
        let of_links = |series: Arc<[C64]>| {
            let channels = series.chunks_exact(self.network.users().len() * self.network.sites()[site].antennas);
            channels.flat_map(|channel| self.of_links(site, channel)).collect()
        };
        let series = self.series.get(site).cloned().flatten();
        SiteSource {
            first: SiteChannels { channel: channel.into_owned().into(), pilot_noise: pilot_noise.into_owned().into() },
            series: if self.network.is_sparse() { series.map(of_links) } else { series },
            key: Key::of_site(self.seed, site),
        }
    }

    /// The seed of all that the drop does not fix.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// Its sites, users and gains.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// What the drop fixes for `site`, if anything.
    pub fn given(&self, site: usize) -> Option<&GivenChannels> {
        self.given.get(site)
    }

    /// hₖₘ in the first slot, as `[user][antenna]`: as given, or from CN(0, Rₖₘ).
    pub fn channel(&self, site: usize) -> Cow<'_, [C64]> {
        if let Some(channel) = self.given(site).and_then(|given| given.channel.as_deref()) {
            return channel.into();
        }
        match self.network.stored() {
            Some(_) => self.draw(site, 0),
            None => self.draw_in_blocks(site, 0, self.network.whole_gain_db(site).iter().copied().enumerate()),
        }
        .into()
    }

    /// The same without the far field of a network too large to store.
    #[doc(hidden)]
    pub fn near_channel(&self, site: usize) -> Cow<'_, [C64]> {
        if self.network.stored().is_some() { self.channel(site) } else { self.draw(site, 0).into() }
    }

    fn fading(&self, site: usize, slot: usize) -> Stream {
        stream(self.seed, Purpose::Fading, (slot as u64) << 32 | site as u64)
    }

    /// h of every near user. Each `slot` is a new draw.
    fn draw(&self, site: usize, slot: usize) -> Vec<C64> {
        let Some(network) = self.network.stored() else {
            return self.draw_in_blocks(site, slot, self.network.near_gain_db(site));
        };
        let mut rng = self.fading(site, slot);
        let (spec, gains) = (&network.sites()[site], network.gains(site));
        let mut channel = Vec::with_capacity(spec.gain_db.len() * spec.antennas);
        for (m, &db) in spec.gain_db.iter().enumerate() {
            let deviation = gains.get(m).copied().unwrap_or_else(|| from_db(db)).sqrt();
            channel.extend((0..spec.antennas).map(|_| complex_normal(&mut rng, deviation)));
        }
        network.correlate(site, &mut channel);
        channel
    }

    /// h of some ascending `users` with their gains in dB, in a network too large to store. Each block of users has its
    /// own place in the stream, so that a site's few links cost little, and do not depend on which others are drawn.
    fn draw_in_blocks(&self, site: usize, slot: usize, users: impl Iterator<Item = (usize, f64)>) -> Vec<C64> {
        const BLOCK_USERS: usize = 16;
        let (antennas, mut next, mut channel) = (self.network.sites()[site].antennas, 0, Vec::new());
        let mut rng = self.fading(site, slot);
        for (m, db) in users {
            let first = m / BLOCK_USERS * BLOCK_USERS;
            if next <= first {
                rng.set_word_pos((first as u128) << 32);
            }
            (next.max(first) * antennas..m * antennas).for_each(|_| _ = complex_normal(&mut rng, 1.0));
            let deviation = from_db(db / 2.0);
            channel.extend((0..antennas).map(|_| complex_normal(&mut rng, deviation)));
            next = m + 1;
        }
        channel
    }

    /// The rows of the links of `site`, from a `channel` of every user.
    fn of_links(&self, site: usize, channel: &[C64]) -> Vec<C64> {
        pick(channel, self.network.sites()[site].antennas, self.network.linked(site))
    }

    /// h of every near user in one slot and on one subcarrier: from the site's series, or else around the channel that its
    /// `links` then have. The others are new in every slot, since no pilot and no beam depends on them.
    #[doc(hidden)]
    pub fn channel_around<'a>(
        &'a self,
        site: usize,
        [slot, subcarrier]: [usize; 2],
        links: &'a [C64],
    ) -> Cow<'a, [C64]> {
        let antennas = self.network.sites()[site].antennas;
        let (length, subcarriers) = (self.network.users().len() * antennas, self.network.timeline().subcarriers);
        let mut channel = match self.series(site) {
            Some(series) => return series[(slot * subcarriers + subcarrier) * length..][..length].into(),
            None if !self.network.is_sparse() => return links.into(),
            None if slot == 0 => self.near_channel(site).into_owned(),
            None => self.draw(site, slot),
        };
        let mut rows = self.network.near(site).flatten().zip(channel.chunks_exact_mut(antennas));
        for (m, link) in self.network.linked(site).zip(links.chunks_exact(antennas)) {
            rows.find(|(user, _)| *user == m).into_iter().for_each(|(_, row)| row.copy_from_slice(link));
        }
        drop(rows);
        channel.into()
    }

    /// The channel of the links of `site`, and its pilot noise: as given, or `pilots` rows from CN(0, N₀I).
    pub fn site_channels(&self, site: usize, pilots: usize) -> SiteChannels<'_> {
        let pilot_noise = match self.given(site).and_then(|given| given.pilot_noise.as_deref()) {
            Some(noise) => noise.into(),
            None => {
                let mut rng = stream(self.seed, Purpose::PilotNoise, site as u64);
                let deviation = self.network.noise_w().sqrt();
                (0..pilots * self.network.sites()[site].antennas).map(|_| complex_normal(&mut rng, deviation)).collect()
            }
        };
        let channel = match self.network.stored() {
            _ if !self.network.is_sparse() => self.channel(site),
            Some(_) => self.of_links(site, &self.channel(site)).into(),
            None => {
                let links = self.network.linked(site).zip(self.network.sites()[site].gain_db.iter().copied());
                self.draw_in_blocks(site, 0, links).into()
            }
        };
        SiteChannels { channel, pilot_noise }
    }

    /// The most pilots that any scheduler can use on this drop.
    pub fn most_pilots(&self) -> usize {
        let layout = self.network.layout();
        let mut most = self.network.users().len();
        if self.network.is_sparse() && self.network.roster().users().len() >= layout.coherence {
            // A pilot each would not fit, and no colouring needs more than a user and its rivals.
            let rivals = |user: &User| user.serving.iter().map(|&k| self.network.served_by(k).len() - 1).sum::<usize>();
            most = 1 + self.network.users().iter().map(rivals).max().unwrap_or(0);
        }
        layout.pilots.max(most).min(layout.coherence - 1)
    }
}

//! True channels and pilot noise: given in a file, or drawn from the seed when they are asked for.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Network, SiteSource, from_db, limits};
use crate::random::{Purpose, complex_normal, stream};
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
            let entries = network.users().len() * antennas;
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
        let (field, length) = (format!("sites[{site}].series"), network.users().len() * antennas);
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

    /// The series of `site`, if it was given one.
    pub fn series(&self, site: usize) -> Option<&[C64]> {
        self.series.get(site)?.as_deref()
    }

    /// All that `site` needs in order to receive `pilots` pilots in every slot.
    #[doc(hidden)]
    pub fn source(&self, site: usize, pilots: usize) -> SiteSource {
        let SiteChannels { channel, pilot_noise } = self.site_channels(site, pilots);
        SiteSource {
            first: SiteChannels { channel: channel.into_owned().into(), pilot_noise: pilot_noise.into_owned().into() },
            series: self.series.get(site).cloned().flatten(),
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
        let mut rng = stream(self.seed, Purpose::Fading, site as u64);
        let (spec, gains) = (&self.network.sites()[site], self.network.gains(site));
        let mut channel = Vec::with_capacity(spec.gain_db.len() * spec.antennas);
        for (m, &db) in spec.gain_db.iter().enumerate() {
            let deviation = gains.get(m).copied().unwrap_or_else(|| from_db(db)).sqrt();
            channel.extend((0..spec.antennas).map(|_| complex_normal(&mut rng, deviation)));
        }
        self.network.correlate(site, &mut channel);
        channel.into()
    }

    /// The channel of `site` and its pilot noise: as given, or `pilots` rows from CN(0, N₀I).
    pub fn site_channels(&self, site: usize, pilots: usize) -> SiteChannels<'_> {
        let pilot_noise = match self.given(site).and_then(|given| given.pilot_noise.as_deref()) {
            Some(noise) => noise.into(),
            None => {
                let mut rng = stream(self.seed, Purpose::PilotNoise, site as u64);
                let deviation = self.network.noise_w().sqrt();
                (0..pilots * self.network.sites()[site].antennas).map(|_| complex_normal(&mut rng, deviation)).collect()
            }
        };
        SiteChannels { channel: self.channel(site), pilot_noise }
    }

    /// The most pilots that any scheduler can use on this drop.
    pub fn most_pilots(&self) -> usize {
        let layout = self.network.layout();
        layout.pilots.max(layout.users.len()).min(layout.coherence - 1)
    }
}

//! The method, one slot at a time, inside a caller's own loop.

use hcran_common::network::{Air, Network, NetworkDrop, Site, limits};
use hcran_common::pilots::Plan;
use hcran_common::replanning::{Epoch, Stages};
use hcran_common::rounds::{Designer, Ending};
use hcran_common::training::{Doubt, Heard};
use hcran_common::{C64, Csi, Invalid, Key, Protocol, Settings, Watcher, quantise};
use hcran_files::Input;
use rayon::prelude::*;

use crate::matrices::SiteRows;
use crate::slots::{Renewal, sites_in_the_air, stage_of};
use crate::{Error, Options, stage1_of};

/// The largest SNR of one antenna's channel at full power: the drops' limit, and room for fading.
const LARGEST_SNR: f64 = 1e22;
/// Fewer entries of an array are gone through before another thread wakes.
const TASK_ENTRIES: usize = 20_000;

/// What a slot tells the [`Engine`]. Channels are `[subcarrier, site antenna, user]`, with the last axis running fastest
/// and the antennas of all sites in order. User m receives hₘᴴw. A user with several antennas has a column for each.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Observation<'a> {
    /// The slot's true channels. The engine sends pilots through them when that is due, and uses those `csi_delay` later.
    Channel(&'a [C64]),
    /// The caller's own estimates, which are used at once.
    Estimate {
        /// ĥ.
        channel: &'a [C64],
        /// The error's mean power gain per antenna: one number, `[site, user]` or `[site, user antenna]`.
        error_variance: &'a [f64],
    },
    /// Nothing new. Pilots grow older, and the caller's own estimates stay as they are.
    Nothing,
}

/// Turns what is heard into weights, slot after slot. It has no I/O and no clock.
///
/// Make it from a network and a method, then call [`step`](Self::step) once per slot. On a drop's own channels it gives
/// the weights of [`solve`](crate::solve), bit for bit.
pub struct Engine {
    /// With every link, if it plans anew.
    network: Network,
    options: Options,
    air: Air,
    stages: Stages,
    renewal: Option<Renewal>,
    designer: Designer,
    /// The first row of each site, and the entry of each column of the weights.
    first_rows: Vec<usize>,
    streams: Vec<usize>,
    slot: usize,
    /// While the caller's own estimates are in use: their plan, and they as `[subcarrier][active site]`.
    own: Option<(Plan, Vec<Vec<Heard>>)>,
    /// For the next plan: those estimates and their error as they were given, and the users' weights.
    given: (Vec<C64>, Vec<f64>),
    weights: Option<Vec<f64>>,
    ending: Option<Ending>,
    /// The last step's. If all were freed, their memory would go back to the system, and cost more to get again than to fill.
    /// So one stays while the next are made in the room of the others.
    beams: Vec<Vec<C64>>,
}

impl Engine {
    /// Schedules the pilots of the network of `input`. Its seed gives the pilot noise, and its channels are not used,
    /// but for the gains of a first plan.
    pub fn new(input: &Input, options: &Options) -> Result<Self, Error> {
        let (settings, delay) = (&options.settings, options.backhaul_delay);
        if options.deadline.is_some() || (!delay.is_zero() && settings.protocol != Protocol::Tracking) {
            let cause = "an engine gives each slot's weights in that slot, so it takes no ‹deadline›, and a ‹backhaul_delay› only in tracking";
            return Err(Invalid::new(cause).into());
        }
        options.check()?;
        let input = &*input.clustered(settings)?;
        let (drop, plan): (&NetworkDrop, _) = (&input.drop, stage1_of(input, options)?.0);
        let network = drop.network();
        crate::check_bundle(network, settings)?;
        let first = Epoch::first(network, &plan, settings)?;
        Ok(Self {
            air: Air::still(drop, &plan, &sites_in_the_air(network, settings)),
            renewal: Renewal::new(network, &first, settings, delay, true),
            designer: Designer::new(&first.network, &plan, settings, Key::new(drop.seed()), delay, usize::MAX)?,
            network: network.clone(),
            options: options.clone(),
            first_rows: network
                .sites()
                .iter()
                .scan(0, |row, site| Some(std::mem::replace(row, *row + site.antennas)))
                .collect(),
            streams: network.streams(settings),
            slot: 0,
            own: None,
            given: Default::default(),
            weights: None,
            ending: None,
            beams: Vec::new(),
            stages: Stages::new(stage_of(first, settings)?),
        })
    }

    /// `[subcarrier, site antenna, user antenna]`, of the channels. The weights have a column per stream instead.
    pub fn shape(&self) -> [usize; 3] {
        let antennas = self.network.sites().iter().map(|site| site.antennas).sum();
        [self.network.timeline().subcarriers, antennas, self.network.users().len()]
    }

    /// The user of each column of the weights. A user has one for each stream that it may have.
    pub fn user_of_stream(&self) -> Vec<usize> {
        self.streams.iter().map(|&entry| self.network.owner_of(entry).0).collect()
    }

    /// The slot of the next step, from 0.
    pub fn slot(&self) -> usize {
        self.slot
    }

    /// The sites that served `user` in the last step, ascending.
    pub fn serving(&self, user: usize) -> &[usize] {
        self.stages.now.epoch.network.layout().users.get(user).map_or(&[], |user| &user.serving)
    }

    /// The share of the symbols that its pilots leave for data.
    pub fn pre_log(&self) -> f64 {
        self.stages.now.epoch.plan.pre_log(&self.network)
    }

    /// Why the last step's design ended: `Converged`, or the first other reason among its subcarriers.
    pub fn ending(&self) -> Option<Ending> {
        self.ending
    }

    /// The weights of the next slot in √W, as `[subcarrier, site antenna, stream]`. They are 0 until something is known.
    ///
    /// `weight` gives each user's weight in the objective, from this slot until it is given again. If the engine plans anew, a
    /// user of weight 0 has no site and no pilot from the next plan on. Input that is refused
    /// changes nothing.
    pub fn step(&mut self, observation: Observation<'_>, weight: Option<&[f64]>) -> Result<Vec<C64>, Error> {
        let reweighed = weight.map(|weight| self.stages.now.epoch.network.reweighed(weight)).transpose()?;
        match observation {
            Observation::Channel(channel) => self.check("‹channel›", channel)?,
            Observation::Estimate { channel, error_variance } => {
                self.check("‹estimate›", channel).and_then(|()| self.check_error(error_variance))?;
            }
            Observation::Nothing => {}
        }
        reweighed.into_iter().for_each(|network| self.designer.reweigh(network));
        self.renew(weight)?;
        match observation {
            Observation::Channel(channel) => self.sound(channel)?,
            Observation::Estimate { channel, error_variance } => {
                if self.renewal.is_some() {
                    self.given = (channel.to_vec(), error_variance.to_vec());
                    self.pass_through(channel, false, error_variance)?;
                }
                self.take_estimate(channel, error_variance)?;
            }
            Observation::Nothing => {}
        }
        self.beams.drain(..self.beams.len().saturating_sub(1));
        let known =
            self.own.as_ref().map_or_else(|| &self.stages.now.receiver.known(self.slot).expected, |(_, known)| known);
        let design = self.designer.design(&[known], &self.options.progress)?.remove(0);
        self.slot += 1;
        if self.options.progress.is_stopped() {
            return Err(Error::Interrupted);
        }
        self.ending =
            design.endings.into_iter().find(|&ending| ending != Ending::Converged).or(Some(Ending::Converged));
        self.beams = design.beams;
        self.as_array()
    }

    fn check(&self, name: &str, channel: &[C64]) -> Result<(), Invalid> {
        let [subcarriers, rows, users] = self.shape();
        Invalid::unless_length(name, channel.len(), subcarriers * rows * users, "subcarrier, site antenna and user")?;
        let power_w = (0..self.network.sites().len()).map(|k| self.network.max_power_w(k)).fold(0.0, f64::max);
        let largest = LARGEST_SNR * self.network.noise_w() / power_w;
        let is_sound = |h: &C64| h.norm_sqr() <= largest;
        // Their sum is quicker to find than their largest, and nearly always small enough.
        if channel.par_chunks(TASK_ENTRIES).all(|part| energy(part) <= largest) {
            return Ok(());
        }
        channel.iter().position(|h| !is_sound(h)).map_or(Ok(()), |at| {
            Err(Invalid::field(
                format_args!("{name}[{}, {}, {}]", at / users / rows, at / users % rows, at % users),
                channel[at],
                format_args!("a finite number of magnitude at most {:.1e}", largest.sqrt()),
            ))
        })
    }

    fn check_error(&self, error_variance: &[f64]) -> Result<(), Invalid> {
        let [sites, users, antennas] = [self.first_rows.len(), self.network.layout().users.len(), self.shape()[2]];
        if ![1, sites * antennas].contains(&error_variance.len()) {
            Invalid::unless_length("‹error_variance›", error_variance.len(), sites * users, "site and user")?;
        }
        let largest = 10_f64.powf(limits::GAIN_DB.end() / 10.0);
        error_variance
            .iter()
            .try_for_each(|&variance| Invalid::unless_within("‹error_variance›", variance, 0.0..=largest))
    }

    /// Plans anew if that is due, and enters the plan of this slot.
    fn renew(&mut self, weights: Option<&[f64]>) -> Result<(), Invalid> {
        let Some(renewal) = &mut self.renewal else { return Ok(()) };
        if let Some(weights) = weights {
            renewal.planner.reweigh(weights)?;
            self.weights = Some(weights.to_vec());
        }
        renewal.plan(&self.network, self.slot, &self.options.settings, &mut self.stages)?;
        if !self.stages.enter(self.slot) {
            return Ok(());
        }
        let epoch = &self.stages.now.epoch;
        self.designer.enter(epoch, &self.options.settings)?;
        if let Some(weights) = &self.weights {
            self.designer.reweigh(epoch.network.reweighed(weights)?);
        }
        let Some((channel, error_variance)) = self.own.take().map(|_| self.given.clone()) else { return Ok(()) };
        self.take_estimate(&channel, &error_variance)
    }

    fn sound(&mut self, channel: &[C64]) -> Result<(), Invalid> {
        if self.own.take().is_some() {
            self.designer.replan(&self.stages.now.epoch.plan, &self.options.settings)?;
        }
        let is_sounded = self.network.timeline().is_sounded(self.slot);
        if is_sounded || self.renewal.is_some() { self.pass_through(channel, is_sounded, &[0.0]) } else { Ok(()) }
    }

    /// Puts `channel` into the air, to be measured and perhaps sounded.
    fn pass_through(&mut self, channel: &[C64], is_sounded: bool, error_variance: &[f64]) -> Result<(), Invalid> {
        let ([_, rows, users], first_rows, network) = (self.shape(), &self.first_rows, &self.network);
        for (subcarrier, matrix) in channel.chunks_exact((rows * users).max(1)).enumerate() {
            self.air.set(network, [self.slot, subcarrier], |k, m, n| matrix[(first_rows[k] + n) * users + m]);
            if let Some(renewal) = &mut self.renewal {
                renewal.meter.add(network, &self.air, subcarrier, |k, m| error_of(network, error_variance, k, m));
            }
            if is_sounded {
                let stage = self.stages.sounded(self.slot);
                let observed = stage.listen(&mut self.air)?;
                stage.receiver.hear(self.slot, observed);
            }
        }
        Ok(())
    }

    /// To the design these are known channels with a doubt, each on a pilot of its own.
    fn take_estimate(&mut self, channel: &[C64], error_variance: &[f64]) -> Result<(), Invalid> {
        let ([subcarriers, rows, users], share, first_rows, network) =
            (self.shape(), self.share(), &self.first_rows, &*self.stages.now.epoch.network);
        let (plan, known) = match &mut self.own {
            Some(own) => own,
            None => {
                let (plan, mut settings): (_, Settings) = (Plan::unsent(network)?, self.options.settings);
                (settings.csi, settings.scheduler) = (Csi::Known, None);
                self.designer.replan(&plan, &settings)?;
                let known = vec![Heard::silence(network, &plan, network.roster().sites()); subcarriers];
                self.own.insert((plan, known))
            }
        };
        let links = |k: usize| network.linked(k).filter_map(|m| Some((m, plan.of_user()[m]?)));
        let doubts_at = |&k: &usize| {
            let mut doubts = vec![Doubt::default(); plan.pilots()];
            links(k).for_each(|(m, pilot)| doubts[pilot].error_w = error_of(network, error_variance, k, m));
            let antennas = network.sites()[k].antennas;
            let columns = links(k).map(|(m, pilot)| (m, pilot * antennas)).collect();
            (SiteRows { first_row: first_rows[k], antennas, width: users, columns }, doubts)
        };
        let sites = Vec::from_iter(network.roster().sites().iter().map(doubts_at));
        let is_new = !known[0].iter().zip(&sites).all(|(known, (_, doubts))| known.doubts == *doubts);
        let matrices = known.par_iter_mut().zip(channel.par_chunks((rows * users).max(1)));
        matrices.with_min_len(share).for_each(|(known, matrix)| {
            for (known, (site, doubts)) in known.iter_mut().zip(&sites) {
                site.read(matrix, &mut known.rows);
                if is_new {
                    known.doubts.clone_from(doubts);
                }
            }
        });
        Ok(())
    }

    /// The weights, from the beams of each bundle.
    fn as_array(&mut self) -> Result<Vec<C64>, Error> {
        let ([subcarriers, rows, _], columns) = (self.shape(), self.streams.len());
        let (network, width) = (&*self.stages.now.epoch.network, self.options.settings.bundle as usize);
        for (bits, joined) in self.options.weight_bits.into_iter().cycle().zip(&mut self.beams) {
            let mut beams = network.beams_by_user(joined);
            quantise::beams(network, &mut beams, bits)?;
            *joined = network.joined_beams(&beams);
        }
        let site_rows = |(site, &first_row): (&Site, &usize)| SiteRows {
            first_row,
            antennas: site.antennas,
            width: columns,
            columns: Vec::new(),
        };
        let (mut sites, mut first) = (Vec::from_iter(network.sites().iter().zip(&self.first_rows).map(site_rows)), 0);
        for &m in network.roster().users() {
            for (column, (k, span)) in self.streams.binary_search(&m).into_iter().cycle().zip(network.beam_spans(m)) {
                sites[k].columns.push((column, first + span.start));
            }
            first += network.beam_length(m);
        }
        sites.retain(|site| !site.columns.is_empty());
        let (share, entries) = (self.share(), rows * columns);
        let mut weights: Vec<C64> =
            rayon::iter::repeat_n(C64::ZERO, subcarriers * entries).with_min_len(share * entries).collect();
        let matrices = weights.par_chunks_mut(entries.max(1)).enumerate().with_min_len(share);
        // Memory is slow to give entries out of order, so each list first comes into the nearest cache whole.
        matrices.for_each_with(vec![C64::ZERO; first], |near, (subcarrier, matrix)| {
            near.copy_from_slice(&self.beams[subcarrier / width]);
            sites.iter().for_each(|site| site.write(near, matrix));
        });
        Ok(weights)
    }

    /// The fewest subcarriers whose copying is worth another thread.
    fn share(&self) -> usize {
        let [_, rows, users] = self.shape();
        TASK_ENTRIES.div_ceil((rows * users).max(1))
    }
}

/// The entry of a checked `error_variance` for a `site` and a user antenna.
fn error_of(network: &Network, error_variance: &[f64], site: usize, entry: usize) -> f64 {
    let (users, antennas) = (network.layout().users.len(), network.users().len());
    let is_by_antenna = error_variance.len() == network.sites().len() * antennas;
    let link = if is_by_antenna { site * antennas + entry } else { site * users + network.owner_of(entry).0 };
    error_variance[link % error_variance.len()]
}

/// Σ|h|², in sums that run side by side.
fn energy(channel: &[C64]) -> f64 {
    let (eights, rest) = channel.as_chunks::<8>();
    let mut sums = [[0.0; 2]; 8];
    for eight in eights {
        sums.iter_mut().zip(eight).for_each(|(sum, h)| *sum = [sum[0] + h.re * h.re, sum[1] + h.im * h.im]);
    }
    sums.as_flattened().iter().sum::<f64>() + rest.iter().map(C64::norm_sqr).sum::<f64>()
}

//! The result format. Every field but the first few is optional, since `schedule` and `coordinator` know only some.

use std::collections::BTreeMap;
use std::path::Path;

use hcran_common::network::{Network, SiteKind, limits};
use hcran_common::pilots::Plan;
use hcran_common::quantise::BlockFloat;
use hcran_common::rounds::{Design, Ending, Iteration, Status};
use hcran_common::{C64, Csi, Invalid, Scheduler, Settings, rates};
use serde::{Deserialize, Serialize};

use crate::drop::{self, RESULT};
use crate::{Baseline, Conditions, LoggedMessage, NodeOutcome, RecordedTimeline, SlotOutcome, Traffic, text};

/// A result. SE is in bit/s/Hz with the pre-log, and sums are unweighted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    /// `hcran-result/1`.
    pub format: String,
    /// Of the program that wrote it.
    #[serde(default)]
    pub version: String,
    /// `None` from a coordinator that was never told it.
    pub seed: Option<u64>,
    /// What made it.
    pub settings: Option<RecordedSettings>,
    /// What it assumes. Results of 0.1.1 and earlier do not have it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub conditions: Option<Conditions>,
    /// Whether Stage II converged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
    /// Why Stage II ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ending: Option<Ending>,
    /// What a reader of this result should know.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// Rounds of exchange between the nodes, of all slots together. In tracking, how often each node sent its news.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iterations: Option<usize>,
    /// The pilots that the RUEs need.
    pub min_pilots: usize,
    /// τ in force.
    pub pilots: usize,
    /// The estimation error of all serving links, as a power gain.
    pub sum_mse: f64,
    /// The pairs of an RRH and a user that it serves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fronthaul_links: Option<usize>,
    /// With a threshold: the pairs of a site and a user that are linked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub links: Option<usize>,
    /// Of Theorem 1's bounds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sum_se_bound: Option<f64>,
    /// Of the rates over channels drawn given the received pilots.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sum_se_sampled: Option<f64>,
    /// Of the rates on the true channels.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sum_se_realised: Option<f64>,
    /// If it was asked to compare: the best linear precoder on the same channels.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baseline: Option<Baseline>,
    /// Under max-min: no beams give every user a bound above this times its weight.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ceiling: Option<f64>,
    /// The share of the ceiling by which the least bound per weight falls short of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gap: Option<f64>,
    /// Of beams that were only scored: the limits that they break.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub violations: Option<Vec<Violation>>,
    /// Present if the weights were quantised.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quantisation: Option<Quantisation>,
    /// In the order of the input.
    pub users: Vec<UserOutcome>,
    /// In the order of the input.
    #[serde(default)]
    pub sites: Vec<SiteOutcome>,
    /// An entry per round.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace: Option<Vec<Iteration>>,
    /// Present if it ran on slots. The sums, the users' SE and the sites' powers are then means over them, and the
    /// users' beams are the last slot's, on subcarrier 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeline: Option<RecordedTimeline>,
    /// A row per slot.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub slots: Vec<SlotOutcome>,
    /// In real time: the slots that some node finished late, or missed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub late_slots: Option<usize>,
    /// If it planned anew: how often a user's serving sites changed, and how often its pilot. The users' sites and pilots,
    /// and all of Stage I, are then those of the last slot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handovers: Option<usize>,
    /// See `handovers`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pilot_changes: Option<usize>,
    /// How each node of a tracking run over gRPC kept up.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<NodeOutcome>,
    /// The ledger of a run over gRPC; empty from one process.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub messages: Option<Vec<Traffic>>,
    /// How many times the coordinator began the run: more than 1 after a node came back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempts: Option<u32>,
    /// How long each stage took.
    #[serde(default)]
    pub seconds: Seconds,
    /// Every message in order of time, if the run was asked to log them. The file does not have them.
    #[serde(skip)]
    pub log: Vec<LoggedMessage>,
    /// The integers behind quantised beams, RRH after RRH; with slots, for each of `slot_beams` in turn. The file does
    /// not have them.
    #[serde(skip)]
    pub quantised_weights: Vec<BlockFloat>,
    /// Each user's beam, subcarrier after subcarrier and slot after slot, if they were asked for. If it planned anew, a beam
    /// runs over all sites. The file does not have them.
    #[serde(skip)]
    pub slot_beams: Vec<Vec<Vec<C64>>>,
}

/// The method and the input of a result.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RecordedSettings {
    /// `scheduler` is `None` where no scheduler ran.
    #[serde(flatten)]
    pub method: Settings,
    /// Channel draws for the sampled SE.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub draws: Option<usize>,
    /// The input file, as it was named.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub input: Option<String>,
    /// The overrides of scenario keys, as they were written.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub set: Vec<String>,
    /// Every key, if the drop was drawn from a scenario.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scenario: Option<BTreeMap<String, f64>>,
}

/// One user of a result.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UserOutcome {
    /// Its sites, ascending.
    pub serving: Vec<usize>,
    /// `None` for an unserved user, and with known channels.
    pub pilot: Option<usize>,
    /// If it has several: how many, and the pilot of each. `pilot` is then the first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub antennas: Option<usize>,
    /// See `antennas`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pilots: Vec<usize>,
    /// How many streams it uses; with slots or subcarriers, the most in any. Its SE is their sum. `None` if every user has
    /// one antenna, and the streams were not limited.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub streams: Option<usize>,
    /// Theorem 1's bound.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub se_bound: Option<f64>,
    /// The SINR that gives that bound on each of its streams, unless it is 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sinr_db: Option<f64>,
    /// The mean rate over channels drawn given the received pilots.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub se_sampled: Option<f64>,
    /// The rate on the true channels.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub se_realised: Option<f64>,
    /// `[re, im]` in √W, serving sites one after another; and so for each stream that it may have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub beam: Option<Vec<[f64; 2]>>,
    /// As in the input.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position_m: Option<[f64; 2]>,
    /// If it travels: where it was at even times from the first slot to the end.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub route_m: Vec<[f64; 2]>,
    /// The slots in which its serving sites changed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub handover_slots: Vec<usize>,
}

impl UserOutcome {
    /// The pilots of its antennas, between commas.
    #[doc(hidden)]
    pub fn pilot_names(&self) -> String {
        let pilots = self.pilot.iter().chain(self.pilots.iter().skip(1));
        Vec::from_iter(pilots.map(usize::to_string)).join(",")
    }
}

/// One site of a result.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SiteOutcome {
    /// RRH or MBS.
    pub kind: SiteKind,
    /// The BBU pool of an RRH, if there are several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pool: Option<usize>,
    /// N.
    pub antennas: usize,
    /// Its power limit.
    pub max_power_w: f64,
    /// What it sends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub power_w: Option<f64>,
    /// As in the input.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position_m: Option<[f64; 2]>,
}

/// A limit that one site's weights break.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Violation {
    /// `power`, in W; `cluster`, in users outside it; or `users_per_rrh`.
    pub limit: String,
    /// From 0.
    pub site: usize,
    /// The most in any slot and on any subcarrier.
    pub found: f64,
    /// The limit.
    pub allowed: f64,
}

/// What quantising the weights cost. The result's beams and SE are those after quantisation; its trace is from before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Quantisation {
    /// The width of a mantissa.
    pub bits: u32,
    /// The sum of the bounds before.
    pub unquantised_sum_se_bound: f64,
    /// The sum of the realised rates before.
    pub unquantised_sum_se_realised: f64,
}

/// Times by the wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Seconds {
    /// The pilot scheduling.
    pub stage1: f64,
    /// Training and all rounds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stage2: Option<f64>,
    /// The rounds alone, when they ran over gRPC.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rounds: Option<f64>,
}

impl Outcome {
    /// The Stage I fields.
    pub fn new(network: &Network, settings: &Settings, plan: &Plan) -> Self {
        let mut method = settings.in_units_of(network);
        if !network.timeline().is_single() {
            method.estimator = Some(settings.estimator_in_force());
        }
        if method.csi == Csi::Known {
            method.scheduler = None;
        } else if method.scheduler.is_none() && method.csi == Csi::Estimated && !Plan::is_fixed(network) {
            method.scheduler = Some(Scheduler::Psa);
        }
        let users = network.layout().users.iter().enumerate().map(|(m, user)| {
            let pilots = plan.of_user()[network.antennas_of(m)].iter().flatten().copied().filter(|_| plan.sent() > 0);
            UserOutcome {
                serving: user.serving.clone(),
                pilot: pilots.clone().next(),
                antennas: Some(user.antennas).filter(|&antennas| antennas > 1),
                pilots: pilots.filter(|_| user.antennas > 1).collect(),
                position_m: user.position_m,
                ..UserOutcome::default()
            }
        });
        let sites = network.sites().iter().enumerate().map(|(k, site)| SiteOutcome {
            kind: site.kind,
            pool: (site.kind == SiteKind::Rrh && network.roster().pools() > 1).then_some(site.pool),
            antennas: site.antennas,
            max_power_w: network.max_power_w(k),
            power_w: None,
            position_m: site.position_m,
        });
        Self {
            format: RESULT.to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            settings: Some(RecordedSettings { method, ..RecordedSettings::default() }),
            conditions: Some(Conditions::of(network)),
            min_pilots: plan.min_pilots(),
            pilots: plan.sent(),
            sum_mse: plan.sum_mse(network, settings.csi),
            fronthaul_links: Some(network.fronthaul_links()),
            links: network.is_sparse().then(|| network.layout().sites.iter().map(|site| site.gain_db.len()).sum()),
            users: users.collect(),
            sites: sites.collect(),
            ..Self::default()
        }
    }

    /// Takes the Stage I fields of a later `plan`.
    #[doc(hidden)]
    pub fn replan(&mut self, network: &Network, plan: &Plan) {
        let later = Self::new(network, &self.method(), plan);
        (self.min_pilots, self.pilots, self.sum_mse) = (later.min_pilots, later.pilots, later.sum_mse);
        (self.fronthaul_links, self.links, self.users) = (later.fronthaul_links, later.links, later.users);
    }

    /// Adds the Stage II fields.
    pub fn set_design(&mut self, network: &Network, design: Design) -> Result<(), Invalid> {
        self.ceiling = design.ceiling;
        self.set_beams(network, &design.beams, &design.se_bound)?;
        let is_left_out = |&m: &usize| design.se_bound[m] == 0.0 && network.users()[m].weight > 0.0;
        let mut left_out = (0..self.users.len()).filter(is_left_out);
        if let Some(first) = left_out.next().filter(|_| design.ceiling.is_some()) {
            let count = 1 + left_out.count();
            self.warnings.push(format!(
                "the minimum leaves out the users that no site reaches: {count}, the first is user {first}"
            ));
        }
        self.sum_se_bound = Some(design.sum_se_bound());
        (self.status, self.ending, self.iterations) =
            (Some(design.status), Some(design.ending), Some(design.trace.len()));
        let trouble = match design.ending {
            Ending::Stalled => Some("even the most cautious step lowered the objective"),
            Ending::Inaccurate => Some("rounding kept the last QCQP from being solved, as it does at an extreme SNR"),
            Ending::NumericalFailure => Some("a computation gave no number"),
            _ => None,
        };
        self.warnings.extend(trouble.map(|trouble| {
            format!("Stage II did not converge: {trouble}. The beams keep the power limits, and are the best found")
        }));
        (self.trace, self.messages) = (Some(design.trace), Some(Vec::new()));
        Ok(())
    }

    /// Sets the beams, the powers that follow from them and their bounds. Both lists are as `network` has its users.
    pub fn set_beams(&mut self, network: &Network, beams: &[Vec<C64>], se_bound: &[f64]) -> Result<(), Invalid> {
        for (site, power_w) in self.sites.iter_mut().zip(rates::site_power_w(network, beams)?) {
            site.power_w = Some(power_w);
        }
        // Only the design says who is left out; quantising may silence a user who is not.
        let counts = |m: &usize| self.users[*m].se_bound.unwrap_or(se_bound[*m]) > 0.0;
        let levels =
            (0..se_bound.len().min(self.users.len())).filter(counts).map(|m| se_bound[m] / network.users()[m].weight);
        self.gap = self.ceiling.map(|ceiling| Design::gap(levels.fold(ceiling, f64::min), ceiling));
        let symbols = network.layout().coherence as f64 * network.timeline().sound_every as f64;
        let nats_per_se = std::f64::consts::LN_2 / (1.0 - self.pilots as f64 / symbols);
        let (method, by_user) = (self.method(), self.by_user(se_bound));
        let joined = network.join_streams(beams.to_vec(), &method).into_iter().zip(network.streams_used(beams));
        for ((user, (beam, streams)), se) in self.users.iter_mut().zip(joined).zip(by_user) {
            let streams = streams.max(user.streams.unwrap_or(0));
            let sinr = (se * nats_per_se / streams.max(1) as f64).exp_m1();
            user.sinr_db = Some(10.0 * sinr.log10()).filter(|db| db.is_finite());
            user.streams = (network.has_streams() || method.streams.is_some()).then_some(streams);
            (user.beam, user.se_bound) = (Some(drop::pairs(&beam)), Some(se));
        }
        self.sum_se_bound = Some(se_bound.iter().sum());
        Ok(())
    }

    /// The method that made it.
    #[doc(hidden)]
    pub fn method(&self) -> Settings {
        self.settings.as_ref().map_or_else(Settings::default, |recorded| recorded.method)
    }

    /// Each user's sum of a figure per stream.
    #[doc(hidden)]
    pub fn by_user(&self, mut figures: &[f64]) -> Vec<f64> {
        let own = self.users.iter().map_while(|user| figures.split_off(..user.antennas.unwrap_or(1)));
        own.map(|figures| figures.iter().sum()).collect()
    }

    /// The user of each column of the weights. A user has one for each stream that it may have.
    pub fn user_of_stream(&self) -> Vec<usize> {
        let most = self.method().streams.map_or(*limits::USER_ANTENNAS.end(), |most| most as usize);
        let columns = |user: &UserOutcome| user.antennas.unwrap_or(1).min(most).clamp(1, *limits::USER_ANTENNAS.end());
        self.users.iter().enumerate().flat_map(|(m, user)| std::iter::repeat_n(m, columns(user))).collect()
    }

    /// Each user's beam, or its streams' one after another; empty where there is none.
    pub fn beams(&self) -> Vec<Vec<C64>> {
        self.users.iter().map(|user| user.beam.iter().flatten().map(|&[re, im]| C64::new(re, im)).collect()).collect()
    }

    /// Why Stage II ended, in one word. A result of 0.1.0 has only its status.
    #[doc(hidden)]
    pub fn ending_name(&self) -> Option<String> {
        self.ending.map(|ending| ending.to_string()).or(self.status.map(|status| status.to_string()))
    }

    /// `RUE`, `BUE` or `unserved`; `served` if the result does not list its sites.
    pub fn tier_name(&self, user: &UserOutcome) -> &'static str {
        match user.serving.first().map(|&k| self.sites.get(k).map(|site| site.kind)) {
            Some(Some(SiteKind::Rrh)) => "RUE",
            Some(Some(SiteKind::Mbs)) => "BUE",
            Some(None) => "served",
            None => "unserved",
        }
    }

    /// Reads a result file.
    pub fn read(path: &Path) -> Result<Self, Invalid> {
        text::parse_file(path, Self::parse)
    }

    /// Reads the text of a result file.
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        drop::open(text, &[RESULT])?;
        serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text)).map_err(Invalid::new)
    }
}

//! The result format. Every field but the first few is optional, since `schedule` and `coordinator` know only some.

use std::collections::BTreeMap;
use std::path::Path;

use hcran_common::network::{Network, SiteKind};
use hcran_common::pilots::Plan;
use hcran_common::rounds::{Design, Iteration, Status};
use hcran_common::{C64, Csi, Invalid, Scheduler, Settings, rates};
use serde::{Deserialize, Serialize};

use crate::drop::{self, RESULT};
use crate::text;

/// A result. SE is in bit/s/Hz with the pre-log, and sums are unweighted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    pub format: String,
    /// Of the program that wrote it.
    #[serde(default)]
    pub version: String,
    /// `None` from a coordinator that was never told it.
    pub seed: Option<u64>,
    pub settings: Option<RecordedSettings>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
    /// Rounds of exchange between the nodes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iterations: Option<usize>,
    pub min_pilots: usize,
    pub pilots: usize,
    pub sum_mse: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sum_se_bound: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sum_se_sampled: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sum_se_realised: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quantisation: Option<Quantisation>,
    pub users: Vec<UserOutcome>,
    #[serde(default)]
    pub sites: Vec<SiteOutcome>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace: Option<Vec<Iteration>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub messages: Option<Vec<Traffic>>,
    /// How many times the coordinator began the run: more than 1 after a node came back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempts: Option<u32>,
    #[serde(default)]
    pub seconds: Seconds,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RecordedSettings {
    /// `scheduler` is `None` where no scheduler ran.
    #[serde(flatten)]
    pub method: Settings,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub draws: Option<usize>,
    /// The input file, as it was named.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub input: Option<String>,
    /// The `--set` arguments.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub set: Vec<String>,
    /// Every key, if the drop was drawn from a scenario.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scenario: Option<BTreeMap<String, f64>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UserOutcome {
    pub serving: Vec<usize>,
    /// `None` for an unserved user.
    pub pilot: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub se_bound: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub se_sampled: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub se_realised: Option<f64>,
    /// `[re, im]` in √W, serving sites one after another.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub beam: Option<Vec<[f64; 2]>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position_m: Option<[f64; 2]>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SiteOutcome {
    pub kind: SiteKind,
    pub antennas: usize,
    pub max_power_w: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub power_w: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position_m: Option<[f64; 2]>,
}

/// The messages of one kind from one process to another. `bytes` is encoded protobuf.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Traffic {
    pub link: String,
    pub kind: String,
    pub from: String,
    pub to: String,
    /// First sends, counted by the sender.
    pub count: u64,
    pub bytes: u64,
    /// Further sends of the same messages.
    pub retries: u64,
    pub retry_bytes: u64,
    /// First arrivals, counted by the receiver. `None` where it keeps no count: an RRH, or a node outside a run.
    pub received: Option<u64>,
    pub received_bytes: Option<u64>,
}

/// What `--weight-bits` cost. The result's beams and SE are those after quantisation; its trace is from before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Quantisation {
    pub bits: u32,
    pub unquantised_sum_se_bound: f64,
    pub unquantised_sum_se_realised: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Seconds {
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
        let mut method = *settings;
        if method.scheduler.is_none() && method.csi == Csi::Estimated && !Plan::is_fixed(network) {
            method.scheduler = Some(Scheduler::Psa);
        }
        let users = network.users().iter().zip(plan.of_user()).map(|(user, &pilot)| UserOutcome {
            serving: user.serving.clone(),
            pilot,
            position_m: user.position_m,
            ..UserOutcome::default()
        });
        let sites = network.sites().iter().enumerate().map(|(k, site)| SiteOutcome {
            kind: site.kind,
            antennas: site.antennas,
            max_power_w: network.max_power_w(k),
            power_w: None,
            position_m: site.position_m,
        });
        Self {
            format: RESULT.to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            settings: Some(RecordedSettings { method, ..RecordedSettings::default() }),
            min_pilots: plan.min_pilots(),
            pilots: plan.pilots(),
            sum_mse: plan.sum_mse(network, settings.csi),
            users: users.collect(),
            sites: sites.collect(),
            ..Self::default()
        }
    }

    /// Adds the Stage II fields.
    pub fn set_design(&mut self, network: &Network, design: Design) -> Result<(), Invalid> {
        self.set_beams(network, &design.beams, &design.se_bound)?;
        self.sum_se_bound = Some(design.sum_se_bound());
        (self.status, self.iterations) = (Some(design.status), Some(design.trace.len()));
        (self.trace, self.messages) = (Some(design.trace), Some(Vec::new()));
        Ok(())
    }

    /// Sets the beams, the powers that follow from them and their bounds.
    pub fn set_beams(&mut self, network: &Network, beams: &[Vec<C64>], se_bound: &[f64]) -> Result<(), Invalid> {
        for (site, power_w) in self.sites.iter_mut().zip(rates::site_power_w(network, beams)?) {
            site.power_w = Some(power_w);
        }
        for ((user, beam), &se) in self.users.iter_mut().zip(beams).zip(se_bound) {
            (user.beam, user.se_bound) = (Some(drop::pairs(beam)), Some(se));
        }
        self.sum_se_bound = Some(se_bound.iter().sum());
        Ok(())
    }

    /// Each user's beam; empty where there is none.
    pub fn beams(&self) -> Vec<Vec<C64>> {
        self.users.iter().map(|user| user.beam.iter().flatten().map(|&[re, im]| C64::new(re, im)).collect()).collect()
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

    pub fn read(path: &Path) -> Result<Self, Invalid> {
        text::parse_file(path, Self::parse)
    }

    pub fn parse(text: &str) -> Result<Self, Invalid> {
        drop::open(text, &[RESULT])?;
        serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text)).map_err(Invalid::new)
    }
}

//! What happens to a result once the protocol has ended: the rates that need every channel, and the output files.

use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use hcran_common::network::limits;
use hcran_common::pilots::Plan;
use hcran_common::{Settings, quantise, rates};
use hcran_files::{Input, Outcome, Quantisation, atomic};
use hcran_interop::export::{Export, Target};
use hcran_interop::oran::Capture;

use crate::flags::{self, InputFlags};
use crate::summary::Summary;

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct OutputFlags {
    /// Print the result as JSON, and nothing else on standard output
    #[arg(long)]
    json: bool,
    /// Also write the result, as JSON
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Also write the result as a web page
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

impl OutputFlags {
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.out.as_deref().into_iter().chain(self.report.as_deref())
    }

    /// Prints first, so that a file that cannot be written does not cost the result.
    pub fn emit(&self, outcome: &Outcome) -> anyhow::Result<()> {
        let json = serde_json::to_string(outcome)?;
        if self.json { crate::print(&json) } else { crate::print(Summary(outcome)) }?;
        if let Some(path) = &self.out {
            atomic::write_bytes(path, json + "\n")?;
        }
        if let Some(path) = &self.report {
            atomic::write_bytes(path, hcran_study::report::page(outcome)?)?;
        }
        Ok(())
    }
}

/// The flags of `run` and `solve`, which hold the whole drop.
#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct EvaluationFlags {
    /// Channel draws for the sampled SE; 0 skips it
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(0..=*limits::DRAWS.end() as i64))]
    draws: u32,
    /// Quantise the RRHs' weights as O-RAN block floating point, and report the SE that remains
    #[arg(long, value_name = "N", value_parser = flags::weight_bits())]
    pub weight_bits: Option<u32>,
    /// Write the RRHs' weights as O-RAN control-plane frames, at 16 bits unless --weight-bits is given
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Write the weights and the SE as .npz, .mat or .csv; may be repeated
    #[arg(long, value_name = "FILE")]
    export: Vec<Target>,
    #[command(flatten)]
    output: OutputFlags,
}

impl EvaluationFlags {
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.output.paths().chain(self.pcap.as_deref()).chain(self.export.iter().map(Target::path))
    }

    /// Completes `outcome` from the drop's true channels, prints it and writes the files asked for.
    pub fn conclude(
        &self,
        mut outcome: Outcome,
        flags: &InputFlags,
        input: &Input,
        settings: &Settings,
    ) -> anyhow::Result<()> {
        record_input(&mut outcome, flags, input);
        self.evaluate(&mut outcome, input, settings, flags.seed).with_context(|| flags.name())?;
        self.output.emit(&outcome)?;
        if !self.export.is_empty() {
            let export = Export::new(&outcome)?;
            self.export.iter().try_for_each(|target| export.write(target).map(drop))?;
        }
        Ok(())
    }

    fn evaluate(&self, outcome: &mut Outcome, input: &Input, settings: &Settings, seed: u64) -> anyhow::Result<()> {
        let (drop, network) = (&input.drop, input.drop.network());
        let plan = Plan::new(
            network,
            outcome.min_pilots,
            outcome.pilots,
            outcome.users.iter().map(|user| user.pilot).collect(),
        )?;
        let mut beams = outcome.beams();
        if let Some(path) = &self.pcap {
            let bits = self.weight_bits.unwrap_or(*quantise::BITS.end());
            let capture = Capture::new(&quantise::beams(network, &mut beams.clone(), bits)?, bits)?;
            atomic::write(path, |out| capture.write(out))?;
        }
        if let Some(bits) = self.weight_bits {
            let mut before = Quantisation::default();
            before.bits = bits;
            before.unquantised_sum_se_bound = outcome.sum_se_bound.unwrap_or(0.0);
            before.unquantised_sum_se_realised = rates::realised(drop, &plan, &beams)?.iter().sum();
            outcome.quantisation = Some(before);
            quantise::beams(network, &mut beams, bits)?;
            outcome.set_beams(network, &beams, &rates::bound(drop, &plan, settings, &beams)?)?;
        }
        let realised = rates::realised(drop, &plan, &beams)?;
        outcome.sum_se_realised = Some(realised.iter().sum());
        outcome.users.iter_mut().zip(realised).for_each(|(user, se)| user.se_realised = Some(se));
        if self.draws > 0 {
            let sampled = rates::sampled(drop, &plan, settings.csi, &beams, self.draws as usize, seed)?;
            outcome.sum_se_sampled = Some(sampled.iter().sum());
            outcome.users.iter_mut().zip(sampled).for_each(|(user, se)| user.se_sampled = Some(se));
        }
        outcome.settings.iter_mut().for_each(|recorded| recorded.draws = Some(self.draws as usize));
        Ok(())
    }
}

/// Records in the result what it was computed from.
pub fn record_input(outcome: &mut Outcome, flags: &InputFlags, input: &Input) {
    outcome.seed = Some(flags.seed);
    if let Some(recorded) = &mut outcome.settings {
        recorded.input = flags.input.as_ref().map(|path| path.display().to_string());
        recorded.set.clone_from(&flags.set);
        recorded.scenario = input
            .scenario
            .map(|scenario| scenario.entries().into_iter().map(|(key, value)| (key.to_owned(), value)).collect());
    }
}

//! Printing a result, and the files that it may also go to.

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::BoolishValueParser;
use hcran_common::network::limits;
use hcran_files::atomic;
use hcran_interop::export::{Export, Target};
use hcran_interop::oran::Capture;
use hcran_pipeline::slots::{check_kept_entries, plan_of};
use hcran_pipeline::{check_estimates, estimates_of};

use crate::cli::flags::{self, MethodFlags, TimingFlags};
use crate::cli::summary::Summary;
use crate::{Input, Invalid, Options, Outcome, Progress, Settings};

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub(super) struct OutputFlags {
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
    pub fn paths(&self) -> impl Iterator<Item = PathBuf> {
        self.out.iter().chain(&self.report).cloned()
    }

    /// Prints first, and tries every file, so that one that cannot be written costs nothing else.
    pub fn emit(&self, outcome: &Outcome) -> anyhow::Result<()> {
        let json = serde_json::to_string(outcome)?;
        let printed = if self.json { crate::cli::print(&json) } else { crate::cli::print(Summary(outcome)) };
        outcome.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let out = self.out.as_ref().map_or(Ok(()), |path| atomic::write_bytes(path, json + "\n"));
        let page = |path: &PathBuf| atomic::write_bytes(path, hcran_study::report::page(outcome)?);
        Ok(printed.and(out).and(self.report.as_ref().map_or(Ok(()), page))?)
    }
}

/// Writes the result's log to `path`, a line of JSON per message.
pub fn write_log(outcome: &Outcome, path: Option<&Path>) -> anyhow::Result<()> {
    let lines = |out: &mut dyn Write| {
        outcome.log.iter().try_for_each(|message| writeln!(out, "{}", serde_json::to_string(message)?))
    };
    Ok(path.map_or(Ok(()), |path| atomic::write(path, lines))?)
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub(super) struct ScoreFlags {
    /// Also run MR, RZF and MMSE on the same channels, and show the best [default: yes for a summary or a report,
    /// unless there is a deadline]
    #[arg(long, value_name = "yes|no", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    compare: Option<bool>,
    /// Channel draws for the sampled SE; 0 skips it
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(0..=*limits::DRAWS.end() as i64))]
    draws: u32,
}

impl ScoreFlags {
    /// The options of `settings` for a result that goes to this `output`.
    pub fn options(&self, settings: Settings, output: &OutputFlags, progress: &Progress) -> Options {
        let mut options = Options::from(settings);
        options.compare = self.compare.unwrap_or(!output.json || output.report.is_some());
        (options.draws, options.progress) = (self.draws as usize, progress.clone());
        options
    }
}

/// The flags of `run` and `solve`, which hold the whole drop.
#[derive(Args)]
#[command(next_help_heading = "Output")]
pub(super) struct EvaluationFlags {
    #[command(flatten)]
    score: ScoreFlags,
    /// Quantise the RRHs' weights as O-RAN block floating point, and report the SE that remains
    #[arg(long, value_name = "N", value_parser = flags::weight_bits())]
    weight_bits: Option<u32>,
    /// Write the RRHs' weights as O-RAN control-plane frames, at 16 bits unless --weight-bits is given
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Write the weights and the SE as .npz, .mat or .csv; may be repeated
    #[arg(long, value_name = "FILE")]
    export: Vec<Target>,
    /// Add the sites' estimates and their errors to the export, for an algorithm of your own
    #[arg(long, requires = "export")]
    estimates: bool,
    #[command(flatten)]
    output: OutputFlags,
}

impl EvaluationFlags {
    pub fn paths(&self) -> impl Iterator<Item = PathBuf> {
        self.output.paths().chain(self.pcap.clone()).chain(self.export.iter().flat_map(Target::paths))
    }

    /// The options that these flags and the others of `run` and `solve` give.
    pub fn options(&self, method: &MethodFlags, timing: &TimingFlags, progress: &Progress) -> Result<Options, Invalid> {
        self.export.iter().filter(|_| self.estimates).try_for_each(Target::check_takes_estimates)?;
        let mut options = self.score.options(method.settings()?, &self.output, progress);
        options.compare &= timing.deadline.is_none() || self.score.compare.is_some();
        (options.deadline, options.backhaul_delay) = (timing.deadline, timing.pace.pace()?.delay());
        (options.keep_slot_beams, options.weight_bits) =
            (self.pcap.is_some() || !self.export.is_empty(), self.weight_bits);
        Ok(options)
    }

    /// As [`Wanted::check`].
    pub fn check(&self, input: &Input, options: &Options) -> Result<(), Invalid> {
        Wanted { export: !self.export.is_empty(), estimates: self.estimates, pcap: self.pcap.is_some() }
            .check(input, options)
    }

    /// As [`OutputFlags::emit`].
    pub fn emit(&self, outcome: &Outcome, input: &Input) -> anyhow::Result<()> {
        let emitted = self.output.emit(outcome);
        let exported = export(outcome, &self.export, self.estimates.then_some(input));
        emitted.and(exported).and(self.pcap.as_ref().map_or(Ok(()), |path| capture(outcome, input, path)))
    }
}

/// The files of weights that are to be written once there is a result.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Wanted {
    pub export: bool,
    pub estimates: bool,
    pub pcap: bool,
}

impl Wanted {
    /// Refuses before the work what would be past a limit after it.
    pub fn check(self, input: &Input, options: &Options) -> Result<(), Invalid> {
        if self == Self::default() {
            return Ok(());
        }
        let input = input.clustered(&options.settings)?;
        let network = input.drop.network();
        let of_slots = || if network.timeline().is_single() { Ok(()) } else { check_kept_entries(network) };
        if self.export {
            let antennas = network.sites().iter().map(|site| site.antennas).sum();
            let fits = Export::check_size(network.users().len(), network.sites().len(), antennas);
            fits.and_then(|()| of_slots()).map_err(|error| error.within("‹export›"))?;
        }
        if self.estimates {
            check_estimates(&input.drop, &options.settings).map_err(|error| error.within("‹estimates›"))?;
        }
        if self.pcap {
            Capture::check(network, options.weight_bits, &options.settings)
                .and_then(|()| of_slots())
                .map_err(|error| error.within("‹pcap›"))?;
        }
        Ok(())
    }
}

/// Writes the result to each of `targets`, with the estimates of the input that it came from if that is given.
pub fn export(outcome: &Outcome, targets: &[Target], estimates: Option<&Input>) -> anyhow::Result<()> {
    if targets.is_empty() {
        return Ok(());
    }
    let mut export = Export::new(outcome)?;
    if let Some((settings, input)) = outcome.settings.as_ref().zip(estimates) {
        let (plan, slots) = (plan_of(outcome, input.drop.network())?, outcome.slots.len().max(1));
        export = export.with_estimates(estimates_of(&input.drop, &plan, &settings.method, slots)?);
    }
    let written: Vec<_> = targets.iter().map(|target| export.write(target).map(drop)).collect();
    Ok(written.into_iter().collect::<Result<(), _>>()?)
}

/// Writes the RRHs' weights as O-RAN frames.
pub fn capture(outcome: &Outcome, input: &Input, path: &Path) -> anyhow::Result<()> {
    let capture = Capture::of(outcome, input.drop.network());
    let capture = capture.map_err(|error| error.within(path.display()))?;
    Ok(atomic::write(path, |out| capture.write(out))?)
}

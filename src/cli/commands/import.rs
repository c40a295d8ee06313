//! `hcran import`.

use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use hcran_files::Overrides;
use hcran_files::scenario::parse_number;
use hcran_interop::import::{Axes, Covariance, Request, Sites, Unit, import};
use hcran_study::parse_values;

use crate::cli::flags::{ClusterFlags, JsonFlag, indices};
use crate::cli::paths::keep_apart;

#[derive(clap::Args)]
pub struct Flags {
    /// The RRHs: channels, covariances or gains in .npy, .npz, .mat, HDF5, netCDF, .csv or .xlsx; may be repeated.
    /// In quotes, 'ue*.npy' stacks the files that have a number for each *
    #[arg(long, value_name = "FILE[:VAR]", visible_alias = "gains", num_args = 1..)]
    rrh: Vec<String>,
    /// The MBSs, likewise
    #[arg(long, value_name = "FILE[:VAR]", num_args = 1..)]
    mbs: Vec<String>,
    /// sionna, deepmimo, quadriga, cell-free, sionna-cir, sionna-taps, deepmimo-cir, radio-map, or the axes in order from
    /// user, site, antenna (twice for covariances), site-antenna, subcarrier, realisation, path, tap, part, batch,
    /// user-antenna, y and x
    #[arg(long, value_name = "NAME", visible_alias = "axes")]
    layout: Option<Axes>,
    /// The drop to write: .json, or .npz for the binary form
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The users to take, from 0; a range is FIRST-LAST, FIRST:LAST or FIRST:STEP:LAST, with both ends [default: all]
    #[arg(long, value_name = "0,3,7-9")]
    users: Vec<String>,
    /// The sites to take, by their numbers as for --users, or by patterns on their labels such as 'WAP*' [default: all]
    #[arg(long, value_name = "LIST")]
    sites: Vec<String>,
    /// The subcarrier to take, or all, each with its own beams [default: 0]
    #[arg(long, value_name = "N|all", value_parser = choice)]
    subcarrier: Option<Choice>,
    /// The realisation or time step to take, or all, each as a slot [default: 0]
    #[arg(long, value_name = "N|all", value_parser = choice)]
    realisation: Option<Choice>,
    /// The batch entry to take, if there are several
    #[arg(long, value_name = "N")]
    batch: Option<usize>,
    /// The user antenna to take, if there are several, or all
    #[arg(long, value_name = "N|all", value_parser = choice)]
    user_antenna: Option<Choice>,
    /// yes if the array follows y = Hx, no if y = hᴴw; needed with named axes
    #[arg(long, value_name = "yes|no", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    conjugate: Option<bool>,
    /// The count by which the power was divided [default: 512 for deepmimo, else 1]
    #[arg(long, value_name = "N")]
    total_subcarriers: Option<usize>,
    /// For paths with delays, the subcarriers' offsets from the carrier in Hz [default: 0]
    #[arg(long, value_name = "FIRST:STEP:LAST", allow_hyphen_values = true)]
    frequencies: Option<String>,
    /// The links' covariances: estimate, from the subcarriers and realisations not taken; a variable of each file; or
    /// none [default: R for cell-free, else none]
    #[arg(long, value_name = "estimate|VAR|none", visible_alias = "covariances")]
    covariance: Option<Covariance>,
    /// What gains are given in, where their values leave doubt: db, linear or loss-db
    #[arg(long)]
    unit: Option<Unit>,
    /// The number that stands for no path
    #[arg(long, value_name = "VALUE", allow_hyphen_values = true)]
    no_path: Option<f64>,
    /// A link with less pilot SNR is dead, and serves nobody [default: -20]
    #[arg(long, value_name = "DB", allow_negative_numbers = true)]
    min_snr_db: Option<f64>,
    #[command(flatten)]
    clusters: ClusterFlags,
    /// Sets the frame, the powers, the slots, users_per_rrh, the antennas or a radio map's users by their scenario keys; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The seed of the pilot noise, and of a table's fading
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    json: JsonFlag,
}

#[derive(Clone, Copy)]
enum Choice {
    One(usize),
    All,
}

fn choice(text: &str) -> Result<Choice, &'static str> {
    if text.eq_ignore_ascii_case("all") {
        Ok(Choice::All)
    } else {
        text.parse().map(Choice::One).or(Err("expected an index from 0, or `all`"))
    }
}

impl Flags {
    pub fn run(self) -> anyhow::Result<()> {
        let mut request = Request::default();
        (request.rrhs, request.mbss, request.axes, request.conjugate) =
            (self.rrh, self.mbs, self.layout, self.conjugate);
        request.users = (!self.users.is_empty()).then(|| indices(&self.users.join(","))).transpose()?;
        request.sites = (!self.sites.is_empty()).then(|| self.sites.join(",").parse::<Sites>()).transpose()?;
        let frequencies =
            |text: String| parse_values("‹frequencies›", &text, |hz| parse_number("‹frequencies›", hz));
        (request.frequencies_hz, request.covariance) =
            (self.frequencies.map(frequencies).transpose()?, self.covariance);
        [
            (request.subcarrier, request.all_subcarriers),
            (request.realisation, request.all_realisations),
            (request.user_antenna, request.all_user_antennas),
        ] = [self.subcarrier, self.realisation, self.user_antenna].map(|choice| match choice {
            Some(Choice::One(index)) => (Some(index), false),
            Some(Choice::All) => (None, true),
            None => (None, false),
        });
        (request.batch, request.total_subcarriers) = (self.batch, self.total_subcarriers);
        (request.unit, request.no_path, request.min_snr_db, request.seed) =
            (self.unit, self.no_path, self.min_snr_db, self.seed);
        request.set_clusters(&self.clusters.settings()?);
        request.overrides = Overrides::parse(&self.set)?;

        keep_apart(request.files(), [&*self.out])?;
        let imported = import(&request)?;
        hcran_files::check_drop_fits(&self.out, &imported.drop)?;
        hcran_files::write_drop(&self.out, &imported.drop)?;
        imported.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let out = self.out.display().to_string();
        let json = serde_json::json!({"files": [out], "notes": imported.notes, "warnings": imported.warnings});
        self.json.print(json, format_args!("{}\nwrote {out}", imported.notes.join("\n")))
    }
}

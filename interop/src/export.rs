//! A result as `.npz`, `.mat` or CSV.
//!
//! The weights are a matrix W of `[site antenna, user]` in √W. Its rows run over all sites in order, idle ones too, so
//! with H as `[user, site antenna]` and y = Hx, (HW)ₘᵢ is what user m receives of user i's symbol. With several
//! slots or subcarriers it is `[slot, subcarrier, site antenna, user]`. A user with several antennas has a column per
//! stream.

use std::io::{self, Cursor, Write};
use std::path::{Path, PathBuf};

use hcran_common::network::{SiteKind, limits};
use hcran_common::{C64, Invalid};
use hcran_files::{Estimates, Outcome, SlotOutcome, UserOutcome, atomic};
use npyz::{AutoSerialize, Order, WriteOptions, WriterBuilder};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::arrays::reverse_axes;

/// A file to export to. Its name gives the format.
#[derive(Clone, Debug)]
pub struct Target(PathBuf, Format);

#[derive(Clone, Copy, Debug)]
enum Format {
    Npz,
    Mat,
    Csv,
}

impl Target {
    /// The file as it was named.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Every file that an export to it writes: beside a CSV file of weights, `NAME-users.csv`.
    pub fn paths(&self) -> Vec<PathBuf> {
        let users = matches!(self.1, Format::Csv).then(|| self.users_path());
        std::iter::once(self.0.clone()).chain(users).collect()
    }

    /// Refuses a format that has no room for the estimates.
    pub fn check_takes_estimates(&self) -> Result<(), Invalid> {
        let refusal = || Invalid::field("‹export› with ‹estimates›", self.0.display(), "a .npz or a .mat file");
        if matches!(self.1, Format::Csv) { Err(refusal()) } else { Ok(()) }
    }

    fn users_path(&self) -> PathBuf {
        self.0.with_file_name(format!("{}-users.csv", self.0.file_stem().unwrap_or_default().to_string_lossy()))
    }
}

impl std::str::FromStr for Target {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        let format = match Path::new(name).extension().map(|end| end.to_string_lossy().to_lowercase()).as_deref() {
            Some("npz") => Format::Npz,
            Some("mat") => Format::Mat,
            Some("csv") => Format::Csv,
            _ => {
                return Err(Invalid::field(
                    "file name",
                    format_args!("`{name}`"),
                    "one that ends in .npz, .mat or .csv",
                ));
            }
        };
        Ok(Self(name.into(), format))
    }
}

/// The arrays of one result.
pub struct Export {
    users: usize,
    /// The user of each column of W, and whether the files say so.
    columns: Vec<usize>,
    has_streams: bool,
    /// The slots and the subcarriers, if there are several of either.
    extent: Option<[usize; 2]>,
    /// W, with its first axis running fastest.
    weights: Vec<C64>,
    /// The site and the antenna of each row of W.
    rows: Vec<(usize, usize, SiteKind)>,
    per_user: Vec<(&'static str, Vec<f64>)>,
    per_slot: Vec<(&'static str, Vec<f64>)>,
    estimates: Option<Estimates>,
}

/// A name, a shape, and the entries with the first axis running fastest.
type Variable<T> = (&'static str, Vec<usize>, Vec<T>);

impl Export {
    /// Refuses a result that has no beams.
    pub fn new(outcome: &Outcome) -> Result<Self, Invalid> {
        if outcome.sites.is_empty() || outcome.users.iter().any(|user| user.beam.is_none()) {
            return Err(Invalid::new(
                "found no sites or no beams, expected a result of `run`, `solve` or `coordinator`",
            ));
        }
        outcome
            .sites
            .iter()
            .try_for_each(|site| Invalid::unless_within("antennas", site.antennas, limits::ANTENNAS))?;
        let antennas = outcome.sites.iter().map(|site| site.antennas).sum();
        let columns = outcome.user_of_stream();
        Self::check_size(columns.len(), outcome.sites.len(), antennas)?;
        let rows: Vec<_> = outcome
            .sites
            .iter()
            .enumerate()
            .flat_map(|(k, site)| (0..site.antennas).map(move |n| (k, n, site.kind)))
            .collect();

        let timeline = outcome.timeline.filter(|timeline| timeline.slots > 1 || timeline.subcarriers > 1);
        let extent = timeline.map(|timeline| [outcome.slots.len(), timeline.subcarriers]);
        let ([slots, subcarriers], last) = (extent.unwrap_or([1, 1]), [outcome.beams()]);
        let designs = if extent.is_some() { &outcome.slot_beams[..] } else { &last };
        if designs.is_empty() || designs.len() != slots.saturating_mul(subcarriers) {
            return Err(Invalid::new(
                "a result file has only its last slot's beams; give ‹export› to `solve` or `run`",
            ));
        }
        let mut weights = vec![C64::ZERO; designs.len() * antennas * columns.len()];
        for (m, user) in outcome.users.iter().enumerate() {
            let rows_of = |&k: &usize| rows.partition_point(|row| row.0 < k)..rows.partition_point(|row| row.0 <= k);
            let own: Vec<usize> = match outcome.handovers.and(extent) {
                Some(_) => (0..antennas).collect(),
                None => user.serving.iter().flat_map(rows_of).take(antennas + 1).collect(),
            };
            let streams = columns.partition_point(|&other| other < m)..columns.partition_point(|&other| other <= m);
            let places = Vec::from_iter(streams.flat_map(|column| own.iter().map(move |row| column * antennas + row)));
            for (index, beam) in designs.iter().map(|beams| beams.get(m).map_or(&[][..], Vec::as_slice)).enumerate() {
                Invalid::unless_length(format_args!("users[{m}].beam"), beam.len(), places.len(), "serving antenna")?;
                let design = index / subcarriers + slots * (index % subcarriers);
                places.iter().zip(beam).for_each(|(place, &w)| weights[place * designs.len() + design] = w);
            }
        }
        let over_slots = |name, of: fn(&SlotOutcome) -> Option<f64>| {
            extent.map(|_| (name, outcome.slots.iter().map(|slot| of(slot).unwrap_or(f64::NAN)).collect()))
        };
        let per_slot = [
            over_slots("slot_se_bound", |slot| slot.sum_se_bound),
            over_slots("slot_se_realised", |slot| slot.sum_se_realised),
        ];
        let column = |name, of: fn(&UserOutcome) -> Option<f64>| {
            Some((name, outcome.users.iter().map(of).collect::<Option<_>>()?))
        };
        let per_user = [
            column("pilot", |user| Some(user.pilot.map_or(-1.0, |pilot| pilot as f64))),
            column("streams", |user| user.streams.map(|used| used as f64)),
            column("se_bound", |user| user.se_bound),
            column("se_sampled", |user| user.se_sampled),
            column("se_realised", |user| user.se_realised),
        ];
        let (per_user, per_slot) = (per_user.into_iter().flatten().collect(), per_slot.into_iter().flatten().collect());
        let (users, has_streams) = (outcome.users.len(), outcome.users.iter().any(|user| user.streams.is_some()));
        Ok(Self { users, columns, has_streams, extent, weights, rows, per_user, per_slot, estimates: None })
    }

    /// Refuses a network whose weights are too many, with the `antennas` of all its `sites`.
    #[doc(hidden)]
    pub fn check_size(users: usize, sites: usize, antennas: usize) -> Result<(), Invalid> {
        limits::check_size(users, 1, sites, antennas).map_err(|error| {
            Invalid::new(format_args!(
                "the weights are too many for a matrix ({error}); a result file has each user's beam"
            ))
        })
    }

    /// Adds the estimates behind the result, which CSV has no room for.
    #[must_use]
    pub fn with_estimates(self, estimates: Estimates) -> Self {
        Self { estimates: Some(estimates), ..self }
    }

    /// Returns the files written. A CSV file holds the weights, and `NAME-users.csv` beside it the figures per user.
    pub fn write(&self, target: &Target) -> io::Result<Vec<PathBuf>> {
        let Target(path, format) = target;
        match format {
            Format::Npz => atomic::write_bytes(path, self.npz()?)?,
            Format::Mat => atomic::write(path, |out| self.mat(out))?,
            Format::Csv => {
                atomic::write(path, |out| self.weights_csv(out))?;
                atomic::write(&target.users_path(), |out| self.users_csv(out))?;
            }
        }
        Ok(target.paths())
    }

    /// The shape of W, and its entries with the first axis running fastest.
    #[doc(hidden)]
    pub fn into_weights(self) -> (Vec<usize>, Vec<C64>) {
        (self.extent.into_iter().flatten().chain([self.rows.len(), self.columns.len()]).collect(), self.weights)
    }

    /// W whole, and its rows of each kind alone, since most tools keep RRHs and macro in two arrays; then the estimates.
    fn complex_variables(&self) -> Vec<Variable<C64>> {
        let of_kind = |kind| {
            let rows = self.weights.chunks(self.designs()).zip(self.rows.iter().cycle());
            rows.filter(|(_, row)| row.2 == kind).flat_map(|(w, _)| w).copied().collect()
        };
        let weights =
            [("w", self.weights.clone()), ("w_rrh", of_kind(SiteKind::Rrh)), ("w_mbs", of_kind(SiteKind::Mbs))];
        let shape = |w: &[C64]| {
            self.extent
                .into_iter()
                .flatten()
                .chain([w.len() / self.designs() / self.columns.len(), self.columns.len()])
                .collect()
        };
        let mut variables: Vec<_> = weights.into_iter().map(|(name, w)| (name, shape(&w), w)).collect();
        if let Some(Estimates { shape, channel, error_covariance, .. }) = &self.estimates {
            variables.push(from_c_order("h_hat", shape.clone(), channel));
            let antennas = shape.last().map_or(1, |&antennas| antennas);
            let shape = |errors: &[C64]| vec![self.rows.len(), errors.len() / self.rows.len() / antennas, antennas];
            variables
                .extend(error_covariance.iter().map(|errors| from_c_order("error_covariance", shape(errors), errors)));
        }
        variables
    }

    fn designs(&self) -> usize {
        self.extent.iter().flatten().product()
    }

    fn real_variables(&self) -> Vec<Variable<f64>> {
        let vector = |(name, values): (&'static str, Vec<f64>)| (name, vec![values.len()], values);
        let sites = ("site_of_row", self.rows.iter().map(|row| row.0 as f64).collect());
        let owners =
            self.has_streams.then(|| ("user_of_stream", self.columns.iter().map(|&user| user as f64).collect()));
        let mut variables: Vec<_> =
            self.per_user.iter().chain(&self.per_slot).cloned().chain([sites]).chain(owners).map(vector).collect();
        if let Some(Estimates { error_variance, serving, max_power_w, noise_w, pre_log, .. }) = &self.estimates {
            let (shape, serving) = (
                vec![max_power_w.len(), serving.len() / max_power_w.len().max(1)],
                Vec::from_iter(serving.iter().copied().map(f64::from)),
            );
            variables.extend([
                from_c_order("error_variance", shape.clone(), error_variance),
                from_c_order("serving", shape, &serving),
                vector(("max_power_w", max_power_w.clone())),
                ("noise_w", Vec::new(), vec![*noise_w]),
                ("pre_log", Vec::new(), vec![*pre_log]),
            ]);
        }
        variables
    }

    fn npz(&self) -> io::Result<Vec<u8>> {
        fn add<T: AutoSerialize + Default + PartialEq>(
            zip: &mut ZipWriter<Cursor<Vec<u8>>>,
            name: &str,
            shape: &[usize],
            values: Vec<T>,
        ) -> io::Result<()> {
            // Weights are noise to a compressor, but for the zeros of the sites that do not serve.
            let is_dense = 2 * values.iter().filter(|&value| *value == T::default()).count() < values.len();
            let method = if is_dense { CompressionMethod::Stored } else { CompressionMethod::Deflated };
            zip.start_file(format!("{name}.npy"), SimpleFileOptions::default().compression_method(method))?;
            let shape: Vec<u64> = shape.iter().map(|&length| length as u64).collect();
            let options = WriteOptions::new().default_dtype().shape(&shape).order(Order::Fortran);
            let mut writer = options.writer(io::BufWriter::new(zip)).begin_nd()?;
            writer.extend(values).and_then(|()| writer.finish())
        }
        let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
        self.complex_variables()
            .into_iter()
            .try_for_each(|(name, shape, values)| add(&mut zip, name, &shape, values))?;
        self.real_variables().into_iter().try_for_each(|(name, shape, values)| add(&mut zip, name, &shape, values))?;
        Ok(zip.finish()?.into_inner())
    }

    /// MATLAB's level 5 format, which SciPy and Octave read too.
    fn mat(&self, out: &mut dyn Write) -> io::Result<()> {
        write!(out, "{:116}\0\0\0\0\0\0\0\0\0\x01IM", "MATLAB 5.0 MAT-file, written by hcran")?;
        for (name, shape, w) in self.complex_variables() {
            let parts = [w.iter().map(|w| w.re).collect(), w.iter().map(|w| w.im).collect()];
            out.write_all(&mat_matrix(name, &shape, &parts))?;
        }
        self.real_variables().into_iter().try_for_each(|(name, mut shape, values)| {
            shape.resize(2, 1);
            out.write_all(&mat_matrix(name, &shape, &[values]))
        })
    }

    fn weights_csv(&self, out: &mut dyn Write) -> io::Result<()> {
        let names = self
            .columns
            .chunk_by(|a, b| a == b)
            .flat_map(|own| (0..own.len()).map(|stream| stream_name(own[0], stream)));
        let users: String = names.map(|name| format!(",{name}_re,{name}_im")).collect();
        writeln!(out, "{}site,antenna{users}", if self.extent.is_some() { "slot,subcarrier," } else { "" })?;
        let [slots, subcarriers] = self.extent.unwrap_or([1, 1]);
        for (slot, subcarrier) in (0..slots).flat_map(|slot| (0..subcarriers).map(move |subcarrier| (slot, subcarrier)))
        {
            let moment = self.extent.map(|_| format!("{slot},{subcarrier},")).unwrap_or_default();
            for (row, (site, antenna, _)) in self.rows.iter().enumerate() {
                let weights = self.weights[row * self.designs() + slot + slots * subcarrier..].iter();
                let cell = |w: &C64| format!(",{:?},{:?}", w.re, w.im);
                let cells: String = weights.step_by(self.rows.len() * self.designs()).map(cell).collect();
                writeln!(out, "{moment}{site},{antenna}{cells}")?;
            }
        }
        Ok(())
    }

    fn users_csv(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "user{}", self.per_user.iter().map(|(name, _)| format!(",{name}")).collect::<String>())?;
        (0..self.users).try_for_each(|m| {
            writeln!(
                out,
                "{m}{}",
                self.per_user.iter().map(|(_, values)| format!(",{}", values[m])).collect::<String>()
            )
        })
    }
}

/// What a CSV file calls a `stream` of a `user`.
pub(crate) fn stream_name(user: usize, stream: usize) -> String {
    if stream == 0 { format!("user{user}") } else { format!("user{user}_stream{stream}") }
}

fn from_c_order<T: Copy>(name: &'static str, shape: Vec<usize>, values: &[T]) -> Variable<T> {
    (name, shape.clone(), reverse_axes(values, shape.iter()))
}

/// A variable of doubles, from its real part and perhaps an imaginary one.
fn mat_matrix(name: &str, shape: &[usize], parts: &[Vec<f64>]) -> Vec<u8> {
    const INT8: u32 = 1;
    const INT32: u32 = 5;
    const UINT32: u32 = 6;
    const DOUBLE: u32 = 9;
    const MATRIX: u32 = 14;
    let element = |kind: u32, content: &[u8]| {
        let mut bytes = [&kind.to_le_bytes(), &(content.len() as u32).to_le_bytes(), content].concat();
        bytes.resize(bytes.len().next_multiple_of(8), 0);
        bytes
    };
    let (double_class, complex_flag) = (6, if parts.len() == 2 { 0x08 } else { 0 });
    let mut content = element(UINT32, &[double_class, complex_flag, 0, 0, 0, 0, 0, 0]);
    content
        .extend(element(INT32, &shape.iter().flat_map(|&length| (length as u32).to_le_bytes()).collect::<Vec<u8>>()));
    content.extend(element(INT8, name.as_bytes()));
    parts.iter().for_each(|part| {
        content.extend(element(DOUBLE, &part.iter().flat_map(|x| x.to_le_bytes()).collect::<Vec<u8>>()))
    });
    element(MATRIX, &content)
}

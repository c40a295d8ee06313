//! Which plots a study has, and the curves in each.

use hcran_common::Invalid;
use hcran_files::atomic;

use crate::chart::{Bars, Chart, Curve, Panel, Sample};
use crate::folder::Folder;
use crate::measure::STORED;
use crate::point::{BIN_SE, Cell};
use crate::statistics::Mean;
use crate::{Error, METRICS, Study};

/// Panels beyond these are left to `summary.csv`.
const MOST_PANELS: usize = 24;
/// Standard errors in a 95% band.
const BAND: f64 = 1.96;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Plot {
    /// One or two of [`METRICS`] against the first varied key.
    Metrics(Vec<usize>),
    Convergence,
    Backhaul,
    Distribution,
    /// The sum SE against the 5th percentile.
    Tradeoff,
}

impl Plot {
    /// Those that the study names, or else the usual ones.
    pub fn all_of(study: &Study) -> Result<Vec<Self>, Invalid> {
        let usual: &[&str] = match (study.stage1_only, study.grid().is_empty(), study.draws > 0) {
            (true, _, _) => &["sum_mse_db"],
            _ if study.has_slots() => &["settled_se_realised", "backhaul_bytes_per_slot"],
            (false, true, _) => &["sum_se_bound", "convergence", "distribution"],
            (false, false, true) => &["sum_se_bound+sum_se_sampled", "sum_mse_db", "iterations"],
            (false, false, false) => &["sum_se_bound", "sum_mse_db", "iterations"],
        };
        let names: Vec<&str> =
            if study.plots.is_empty() { usual.to_vec() } else { study.plots.iter().map(String::as_str).collect() };
        names.into_iter().map(|name| Self::parse(name, study).map_err(|error| error.within("plots"))).collect()
    }

    fn parse(name: &str, study: &Study) -> Result<Self, Invalid> {
        let metric = |name: &str| {
            let known = || {
                METRICS
                    .iter()
                    .map(|metric| metric.0)
                    .chain(["convergence", "backhaul", "distribution", "tradeoff"])
                    .collect::<Vec<_>>()
            };
            METRICS
                .iter()
                .position(|metric| metric.0 == name.trim())
                .ok_or_else(|| Invalid::unknown_key(name, &known()))
        };
        if name.contains("sampled") && study.draws == 0 {
            return Err(Invalid::field(name, "no draws", "‹draws› above 0"));
        }
        if study.has_slots() && ["convergence", "backhaul"].contains(&name.trim()) {
            return Err(Invalid::field(name, "several slots", "one, since this plot follows the rounds of one design"));
        }
        Ok(match name.trim() {
            "convergence" => Self::Convergence,
            "backhaul" => Self::Backhaul,
            "distribution" => Self::Distribution,
            "tradeoff" => Self::Tradeoff,
            _ => Self::Metrics(name.splitn(2, '+').map(metric).collect::<Result<_, _>>()?),
        })
    }

    /// Whether the per-drop rows must keep the trace.
    pub fn needs_trace(&self) -> bool {
        matches!(self, Self::Convergence | Self::Backhaul)
    }
}

/// Writes the study's plots, and returns their file names.
pub(crate) fn draw(folder: &Folder, cells: &[Cell]) -> Result<Vec<String>, Error> {
    let study = &folder.study;
    let mut names = Vec::new();
    for plot in Plot::all_of(study)? {
        let bound = "Sum SE, bound (bit/s/Hz)";
        let (name, chart) = match plot {
            Plot::Metrics(metrics) => (METRICS[metrics[0]].0, against_first_key(study, cells, &metrics)),
            Plot::Convergence => ("convergence", per_point(study, cells, ["Round", bound], convergence)),
            Plot::Backhaul => ("backhaul", per_point(study, cells, ["Backhaul traffic so far (kB)", bound], backhaul)),
            Plot::Tradeoff => {
                let sum = if study.draws > 0 { "sum_se_sampled" } else { "sum_se_bound" };
                let [x, y] = [STORED.len(), METRICS.iter().position(|metric| metric.0 == sum).unwrap_or(0)];
                let point = |cell: &Cell| {
                    Vec::from_iter((cell.metrics[x].count > 0).then(|| sample(cell.metrics[x].mean, &cell.metrics[y])))
                };
                ("tradeoff", per_point(study, cells, [METRICS[x].1, METRICS[y].1], point))
            }
            Plot::Distribution => {
                let x_label =
                    if study.draws > 0 { "SE of a user, sampled (bit/s/Hz)" } else { "SE of a user, bound (bit/s/Hz)" };
                ("distribution", per_point(study, cells, [x_label, "Share of users below it"], distribution))
            }
        };
        if chart.panels.iter().flat_map(|panel| &panel.curves).any(|curve| !curve.samples.is_empty()) {
            atomic::write_bytes(&folder.path.join(format!("{name}.svg")), chart.svg()?)?;
            names.push(format!("{name}.svg"));
        }
    }
    Ok(names)
}

fn sample(x: f64, mean: &Mean) -> Sample {
    Sample { x, y: mean.mean, band: BAND * mean.standard_error().unwrap_or(0.0) }
}

fn convergence(cell: &Cell) -> Vec<Sample> {
    (1..).zip(&cell.rounds).map(|(round, [se, _])| sample(f64::from(round), se)).collect()
}

fn backhaul(cell: &Cell) -> Vec<Sample> {
    cell.rounds.iter().map(|[se, bytes]| sample(bytes.mean / 1e3, se)).collect()
}

fn distribution(cell: &Cell) -> Vec<Sample> {
    let users = cell.histogram.iter().sum::<u64>() as f64;
    let below = (1..).zip(&cell.histogram).scan(0, |below, (bin, count)| {
        *below += count;
        Some(Sample { x: f64::from(bin) * BIN_SE, y: *below as f64 / users, band: 0.0 })
    });
    below.collect()
}

/// The values at `point` of the varied keys from number `first` on.
fn caption(study: &Study, point: usize, first: usize) -> String {
    let settings =
        study.grid().iter().zip(study.values_at(point)).skip(first).map(|((key, _), value)| format!("{key} = {value}"));
    settings.collect::<Vec<_>>().join(", ")
}

fn titled(study: &Study, [x_label, y_label]: [&str; 2], panels: impl ExactSizeIterator<Item = Panel>) -> Chart {
    let shown = if panels.len() > MOST_PANELS {
        format!("; the first {MOST_PANELS} of {} panels", panels.len())
    } else {
        String::new()
    };
    let panels: Vec<Panel> = panels.take(MOST_PANELS).collect();
    let banded =
        panels.iter().flat_map(|panel| &panel.curves).flat_map(|curve| &curve.samples).any(|sample| sample.band > 0.0);
    let note = format!(
        "{} drops a point{}{shown}",
        study.drops,
        if banded { "; means with 95% confidence bands" } else { "" }
    );
    Chart {
        title: study.title.clone(),
        note,
        x_label: x_label.to_owned(),
        y_label: y_label.to_owned(),
        panels,
        ..Chart::default()
    }
}

/// A panel per point, with a curve per scheme.
fn per_point(study: &Study, cells: &[Cell], labels: [&str; 2], samples: impl Fn(&Cell) -> Vec<Sample>) -> Chart {
    let panel = |(point, cells): (usize, &[Cell])| {
        let curves = study
            .schemes
            .iter()
            .zip(cells)
            .enumerate()
            .map(|(style, (scheme, cell))| Curve::new(&scheme.name, style, samples(cell)));
        Panel { caption: caption(study, point, 0), curves: curves.collect() }
    };
    titled(study, labels, cells.chunks(study.schemes.len()).enumerate().map(panel))
}

/// The first varied key along x, and a panel for each setting of the others. With nothing varied, a bar per scheme.
fn against_first_key(study: &Study, cells: &[Cell], metrics: &[usize]) -> Chart {
    let (x_label, xs) =
        study.grid().first().map_or((String::new(), &[0.0][..]), |(key, values)| (axis_label(key), values));
    let panels = study.points() / xs.len();
    let curve = |panel: usize, style: usize, place: usize| {
        let means = xs
            .iter()
            .enumerate()
            .map(|(i, &x)| (x, &cells[(i * panels + panel) * study.schemes.len() + style].metrics[metrics[place]]));
        let mut samples: Vec<Sample> =
            means.filter(|(_, mean)| mean.count > 0).map(|(x, mean)| sample(x, mean)).collect();
        samples.sort_by(|a, b| a.x.total_cmp(&b.x));
        let (scheme, metric) = (&study.schemes[style].name, METRICS[metrics[place]].0);
        let label = if metrics.len() > 1 {
            format!("{scheme}, {}", metric.rsplit('_').next().unwrap_or(metric))
        } else {
            scheme.clone()
        };
        Curve { dashed: place > 0, ..Curve::new(&label, style, samples) }
    };
    let panel = |panel: usize| {
        let curves =
            (0..study.schemes.len()).flat_map(|style| (0..metrics.len()).map(move |place| curve(panel, style, place)));
        Panel { caption: caption(study, panel, 1), curves: curves.collect() }
    };
    let y_label = METRICS[metrics[0]].1;
    let y_label =
        if metrics.len() > 1 { y_label.replace(", bound", "").replace(", sampled", "") } else { y_label.to_owned() };
    Chart {
        bars: study.grid().is_empty().then_some(Bars::SideBySide),
        ..titled(study, [&x_label, &y_label], (0..panels).map(panel))
    }
}

fn axis_label(key: &str) -> String {
    let label = match key {
        "backhaul_delay_ms" => "Backhaul delay (ms)",
        "speed_kmh" => "Speed (km/h)",
        "user_antennas" => "Antennas per user",
        "sound_every" => "Slots between soundings",
        "csi_delay" => "Slots until a sounding is used",
        "slot_ms" => "Slot length (ms)",
        "carrier_ghz" => "Carrier frequency (GHz)",
        "users" => "Users per cell",
        "rrhs" => "RRHs per cell",
        "rrh_antennas" => "Antennas per RRH",
        "mbs_antennas" => "Antennas per MBS",
        "cover_m" => "Covering radius of an RRH (m)",
        "pilots" => "Pilot length asked for (symbols)",
        "coherence" => "Coherence interval (symbols)",
        _ => {
            let unit = [("_dbm", "dBm"), ("_db", "dB"), ("_m", "m")]
                .into_iter()
                .find_map(|(end, unit)| Some((key.strip_suffix(end)?, unit)));
            return unit.map_or_else(|| key.to_owned(), |(name, unit)| format!("{name} ({unit})")).replace('_', " ");
        }
    };
    label.to_owned()
}

//! `hcran import` on arrays in memory.

use hcran::{Input, Invalid, Settings};
use hcran_files::scenario::parse_number;
use hcran_interop::arrays::Array;
use hcran_interop::import::{Request, import};
use hcran_study::parse_values;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::{Complex, entries};
use crate::drop::Drop;
use crate::error::{Result, spelt};
use crate::keywords::Keywords;

/// A name, its entries, whether its type was complex, and any names of its axes.
type Variable<'py> = (String, Complex<'py>, bool, Vec<String>);

/// The drop, the notes and the warnings. A source is a file unless `held` or `tables` has its name.
#[pyfunction]
pub fn import_drop<'py>(
    py: Python<'py>,
    rrhs: Vec<String>,
    mbss: Vec<String>,
    held: Vec<(String, Vec<Variable<'py>>)>,
    tables: Vec<(String, String)>,
    keywords: &Bound<'py, PyDict>,
) -> Result<(Drop, Vec<String>, Vec<String>)> {
    let mut keywords = Keywords::new(keywords)?;
    let mut request = options(&mut keywords)?;
    keywords.rename("user_count", "users");
    let call;
    (request.overrides, call) = keywords.finish()?;
    (request.rrhs, request.mbss, request.held_tables) = (rrhs, mbss, tables);
    request.spell = Some(|name| format!("`{name}`"));
    for (source, variables) in held {
        let variable = |(name, array, is_complex, axes): Variable<'_>| {
            let (shape, entries) = entries(&array)?;
            Ok((name, Array::new(shape, entries, is_complex).map_err(|error| error.within(&source))?.named(axes)))
        };
        let variables = variables.into_iter().map(variable).collect::<Result<_>>()?;
        request.held.push((source, variables));
    }
    call.run(py, move |_| {
        let imported = import(&request)?;
        let [notes, warnings] =
            [imported.notes, imported.warnings].map(|lines| lines.iter().map(|line| spelt(line)).collect());
        Ok((Drop { input: Input::from(imported.drop).into(), is_file: false }, notes, warnings))
    })
}

pub fn options(keywords: &mut Keywords<'_>) -> Result<Request> {
    let mut request = Request::default();
    request.axes = keywords
        .text("layout")
        .map(|text| text.parse().map_err(|error: Invalid| error.within("‹layout›")))
        .transpose()?;
    (request.conjugate, request.unit, request.covariance) =
        (keywords.switch("conjugate")?, keywords.word("unit")?, keywords.word("covariance")?);
    request.users = keywords.text("users").map(|text| hcran::cli::indices(&text)).transpose()?;
    request.sites = keywords.word("sites")?;
    let frequencies = |text: String| parse_values("‹frequencies›", &text, |hz| parse_number("‹frequencies›", hz));
    request.frequencies_hz = keywords.text("frequencies").map(frequencies).transpose()?;
    let mut choice = |key: &'static str| {
        let read = |text: &str| {
            if text.eq_ignore_ascii_case("all") { Some((None, true)) } else { Some((Some(text.parse().ok()?), false)) }
        };
        keywords.read(key, "an index from 0, or 'all'", read).map(Option::unwrap_or_default)
    };
    (request.subcarrier, request.all_subcarriers) = choice("subcarrier")?;
    (request.realisation, request.all_realisations) = choice("realisation")?;
    (request.user_antenna, request.all_user_antennas) = choice("user_antenna")?;
    request.batch = keywords.whole("batch")?;
    (request.total_subcarriers, request.seed) =
        (keywords.whole("total_subcarriers")?, keywords.whole("seed")?.unwrap_or(0));
    (request.no_path, request.min_snr_db) = (keywords.number("no_path")?, keywords.number("min_snr_db")?);
    let settings = keywords.change(Settings::default(), ["clusters", "cluster_db"])?;
    settings.check()?;
    request.set_clusters(&settings);
    Ok(request)
}

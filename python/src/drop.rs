//! A drop in memory.

use std::path::PathBuf;
use std::sync::Arc;

use hcran::network::{GivenChannels, NetworkDrop, SiteKind};
use hcran::{C64, Input, Invalid, Overrides, Settings};
use hcran_common::network::Air;
use hcran_pipeline::slots::check_kept_entries;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::{Complex, array, entries, site_of_row, vector};
use crate::call::Call;
use crate::error::Result;
use crate::keywords::Keywords;
use crate::source::{Scenario, Source};

#[pyclass(frozen, from_py_object, module = "hcran._core")]
#[derive(Clone)]
pub struct Drop {
    pub input: Arc<Input>,
    /// What a file leaves out is drawn from the seed of each call. Any other drop is whole, as if it had been saved.
    pub is_file: bool,
}

/// Per site: its channel, its pilot noise and its series.
type Given<T> = Vec<(Option<T>, Option<T>, Option<T>)>;
/// The network as text, the seed, `is_file` and the file's name.
type Header = (String, u64, bool, Option<String>);

impl Drop {
    pub fn under(&self, overrides: &Overrides, seed: Option<u64>) -> std::result::Result<Arc<Input>, Invalid> {
        let (drop, seed) = (&self.input.drop, seed.unwrap_or(self.input.drop.seed()));
        if overrides.is_empty() && seed == drop.seed() {
            return Ok(self.input.clone());
        }
        self.input.changed(drop.network().layout().clone(), overrides, seed, self.is_file).map(Arc::new)
    }
}

#[pymethods]
impl Drop {
    /// As `hcran drop` makes it.
    #[new]
    fn new(py: Python<'_>, source: Source, keywords: &Bound<'_, PyDict>) -> Result<Self> {
        let mut keywords = Keywords::new(keywords)?;
        let (seed, settings) =
            (keywords.whole("seed")?, keywords.change(Settings::default(), ["clusters", "cluster_db"])?);
        let (overrides, call) = keywords.finish()?;
        settings.check()?;
        call.run(py, move |_| {
            let input = source.load(&overrides, seed)?;
            let is_file = matches!(source, Source::File(_) | Source::Drop(Self { is_file: true, .. }))
                && input.scenario.is_none();
            let mut input = input.clustered(&settings)?.into_owned();
            // They are part of the drop now.
            input.set.clear();
            Ok(Self { input: input.into(), is_file })
        })
    }

    fn with_users(
        &self,
        weight: Option<Vec<f64>>,
        serving: Option<Vec<Vec<usize>>>,
        pilot: Option<Vec<i64>>,
        pool: Option<Vec<i64>>,
    ) -> Result<Self> {
        let mut layout = self.input.drop.network().layout().clone();
        for (name, length) in [
            ("‹weight›", weight.as_ref().map(Vec::len)),
            ("‹serving›", serving.as_ref().map(Vec::len)),
            ("‹pilot›", pilot.as_ref().map(Vec::len)),
        ] {
            length.map_or(Ok(()), |length| Invalid::unless_length(name, length, layout.users.len(), "user"))?;
        }
        layout.users.iter_mut().zip(weight.into_iter().flatten()).for_each(|(user, weight)| user.weight = weight);
        for (user, serving) in layout.users.iter_mut().zip(serving.into_iter().flatten()) {
            (user.serving, user.pilot) = (serving, None);
        }
        layout
            .users
            .iter_mut()
            .zip(pilot.into_iter().flatten())
            .for_each(|(user, pilot)| user.pilot = pilot.try_into().ok());
        if let Some(pools) = pool {
            let pool = |&pool: &i64| pool.try_into().map_err(|_| Invalid::field("‹pool›", pool, "a number from 0"));
            layout.set_pools(&pools.iter().map(pool).collect::<std::result::Result<Vec<_>, _>>()?)?;
        }
        let input = self.input.changed(layout, &Overrides::default(), self.input.drop.seed(), self.is_file)?;
        Ok(Self { input: input.into(), is_file: self.is_file })
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> Result<()> {
        let input = self.input.clone();
        Call::default().run(py, move |_| {
            hcran_files::check_drop_fits(&path, &input.drop)?;
            Ok(hcran_files::write_drop(&path, &input.drop)?)
        })
    }

    /// All that is known without the channels.
    fn fields<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (network, fields) = (self.input.drop.network().by_user(), PyDict::new(py));
        let (sites, users, timeline) = (network.sites(), network.users(), network.timeline());
        let (shape, links) =
            ([sites.len(), users.len()], (0..sites.len()).flat_map(|k| users.iter().map(move |user| (k, user))));
        fields.set_item(
            "gain_db",
            array(py, &shape, sites.iter().flat_map(|site| site.gain_db.iter().copied()).collect())?,
        )?;
        fields.set_item(
            "serving",
            array(py, &shape, links.map(|(k, user)| user.serving.binary_search(&k).is_ok()).collect())?,
        )?;
        fields.set_item("is_mbs", vector(py, sites.iter().map(|site| site.kind == SiteKind::Mbs)))?;
        fields.set_item("pool", vector(py, sites.iter().map(|site| site.pool as i64)))?;
        fields.set_item("max_power_w", vector(py, (0..sites.len()).map(|k| network.max_power_w(k))))?;
        fields.set_item("site_of_row", site_of_row(py, sites.iter().map(|site| site.antennas)))?;
        fields.set_item("weight", vector(py, users.iter().map(|user| user.weight)))?;
        fields.set_item("user_antennas", vector(py, users.iter().map(|user| user.antennas as i64)))?;
        fields.set_item("noise_w", network.noise_w())?;
        fields.set_item("slots", timeline.slots)?;
        fields.set_item("subcarriers", timeline.subcarriers)?;
        fields.set_item("seed", self.input.drop.seed())?;
        Ok(fields)
    }

    fn channel<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyAny>> {
        let input = self.input.clone();
        let (shape, entries) = Call::default().run(py, move |progress| {
            let (drop, network, timeline) = (&input.drop, input.drop.network(), input.drop.network().timeline());
            check_kept_entries(network)?;
            let (sites, mut entries) = (Vec::from_iter(0..network.sites().len()), Vec::<C64>::new());
            let mut air = Air::new(network, &sites, sites.iter().map(|&k| drop.source(k, 0)))?;
            for design in 0..timeline.slots * timeline.subcarriers {
                progress.check()?;
                air.tune(network, design / timeline.subcarriers, design % timeline.subcarriers);
                entries.extend(air.matrix(network));
            }
            let extent = if timeline.is_single() { &[][..] } else { &[timeline.slots, timeline.subcarriers] };
            Ok((
                [extent, &[network.sites().iter().map(|site| site.antennas).sum(), network.users().len()]].concat(),
                entries,
            ))
        })?;
        Ok(array(py, &shape, entries)?)
    }

    fn covariance<'py>(&self, py: Python<'py>) -> PyResult<Vec<Option<Bound<'py, PyAny>>>> {
        let of_site = |site: &hcran::network::Site| {
            let shape = [site.gain_db.len(), site.antennas, site.antennas];
            site.covariance.clone().map(|matrices| array(py, &shape, matrices)).transpose()
        };
        self.input.drop.network().layout().sites.iter().map(of_site).collect()
    }

    /// What [`restore`](Self::restore) takes.
    fn state<'py>(&self, py: Python<'py>) -> Result<(Header, Given<Bound<'py, PyAny>>, Option<Scenario>)> {
        let (drop, numbers) =
            (&self.input.drop, |entries: Option<&[C64]>| entries.map(|entries| vector(py, entries.iter().copied())));
        let of_site = |k: usize| {
            let [channel, noise] =
                drop.given(k).map_or([None; 2], |given| [given.channel.as_deref(), given.pilot_noise.as_deref()]);
            (numbers(channel), numbers(noise), numbers(drop.series(k)))
        };
        let header = (Input::text_of(drop.network())?, drop.seed(), self.is_file, self.input.file.clone());
        Ok((header, (0..drop.network().sites().len()).map(of_site).collect(), self.input.scenario.map(Scenario)))
    }

    #[staticmethod]
    fn restore(header: Header, given: Given<Complex<'_>>, scenario: Option<Scenario>) -> Result<Self> {
        let (text, seed, is_file, file) = header;
        let numbers = |array: &Option<Complex<'_>>| {
            array.as_ref().map(|array| Ok::<_, crate::error::Failure>(entries(array)?.1)).transpose()
        };
        let first = given
            .iter()
            .map(|(channel, noise, _)| Ok(GivenChannels { channel: numbers(channel)?, pilot_noise: numbers(noise)? }));
        let mut drop =
            NetworkDrop::new(Input::network_in(&text, &Overrides::default())?, first.collect::<Result<_>>()?, seed)?;
        for (site, (.., series)) in given.iter().enumerate() {
            numbers(series)?.map_or(Ok(()), |series| drop.set_series(site, series))?;
        }
        let mut input = Input::from(drop);
        (input.file, input.scenario) = (file, scenario.map(|scenario| scenario.0));
        Ok(Self { input: input.into(), is_file })
    }
}

//! What is solved: a scenario or a drop, with its overrides applied.

use std::borrow::Cow;
use std::path::Path;

use hcran_common::network::{GivenChannels, Layout, Network, NetworkDrop, Scenario};
use hcran_common::{Invalid, Key, Settings};

use crate::drop::{self, DROP, NETWORK, SiteContent, npz};
use crate::{NetworkFile, Overrides, scenario, text};

/// The network to work on, and where it came from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Input {
    /// Its gains, channels and seed.
    pub drop: NetworkDrop,
    /// What the drop was drawn from, unless it was read.
    pub scenario: Option<Scenario>,
    /// The file that it was read from, as it was named.
    pub file: Option<String>,
    /// The overrides, as they were written.
    pub set: Vec<String>,
}

/// What Stage I can work on.
#[doc(hidden)]
#[expect(clippy::large_enum_variant, reason = "a command has one")]
pub enum Schedulable {
    Whole(Input),
    /// The `network.json` of a split drop.
    Part(NetworkFile),
}

impl From<NetworkDrop> for Input {
    fn from(drop: NetworkDrop) -> Self {
        Self { drop, scenario: None, file: None, set: Vec::new() }
    }
}

impl Input {
    /// Draws one network of `scenario`. Whatever is random, now and later, comes from `seed`.
    pub fn draw(scenario: &Scenario, seed: u64) -> Result<Self, Invalid> {
        Ok(Self { scenario: Some(*scenario), ..scenario.draw(seed)?.into() })
    }

    /// Reads a scenario or a drop; without a path, takes the paper's scenario. Whatever is random comes from `seed`.
    pub fn load(path: Option<&Path>, overrides: &Overrides, seed: u64) -> Result<Self, Invalid> {
        let Some(path) = path else {
            return Ok(Self::draw(&overrides.apply(Scenario::default())?, seed)?.named(None, overrides));
        };
        if npz::is_archive(path) {
            let input = npz::read(path).and_then(|content| Self::from_content(Some(path), content, overrides, seed));
            return input.map_err(|error| error.within(path.display()));
        }
        text::parse_file(path, |text| Self::parse(path, text, overrides, seed))
    }

    fn parse(path: &Path, text: &str, overrides: &Overrides, seed: u64) -> Result<Self, Invalid> {
        if is_json(path, text) {
            return Self::from_content(Some(path), drop::read(drop::open(text, &[DROP])?.1, &[])?, overrides, seed);
        }
        let scenario = overrides.apply(scenario::from_table(&scenario::parse_toml(text)?)?)?;
        Ok(Self::draw(&scenario, seed)?.named(Some(path), overrides))
    }

    fn from_content(
        path: Option<&Path>,
        (mut layout, mut sites): (Layout, Vec<SiteContent>),
        overrides: &Overrides,
        seed: u64,
    ) -> Result<Self, Invalid> {
        if let Some(site) = sites.iter().position(|site| site.key.is_some()) {
            return Err(Invalid::field(format_args!("sites[{site}].key"), "one", "none: only a node file has it"));
        }
        for site in sites.iter_mut().filter(|site| layout.timeline.is_single() && site.series.is_some()) {
            site.first.channel = site.series.take();
        }
        overrides.apply_to_drop(&mut layout, &mut sites)?;
        let (given, series): (_, Vec<_>) = sites.into_iter().map(|site| (site.first, site.series)).unzip();
        let mut drop = NetworkDrop::new(Network::new(layout)?, given, seed)?;
        for (site, series) in series.into_iter().enumerate() {
            series.map_or(Ok(()), |series| drop.set_series(site, series))?;
        }
        Ok(Self::from(drop).named(path, overrides))
    }

    fn named(self, path: Option<&Path>, overrides: &Overrides) -> Self {
        Self { file: path.map(|path| path.display().to_string()), set: overrides.words.clone(), ..self }
    }

    /// This input's channels under `layout`, `overrides` and `seed`, as if it had been saved and loaded again. What it
    /// draws from its own seed is then fixed, unless it is to be drawn anew.
    #[doc(hidden)]
    pub fn changed(&self, layout: Layout, overrides: &Overrides, seed: u64, draws_anew: bool) -> Result<Self, Invalid> {
        self.drop.network().check_stored()?;
        let content = |site: usize| {
            let first = if draws_anew {
                self.drop.given(site).cloned().unwrap_or_default()
            } else {
                let air = self.drop.site_channels(site, self.drop.most_pilots());
                GivenChannels { channel: Some(air.channel.into()), pilot_noise: Some(air.pilot_noise.into()) }
            };
            SiteContent { first, series: self.drop.series(site).map(<[_]>::to_vec), key: None }
        };
        let sites = (0..self.drop.network().sites().len()).map(content).collect();
        let changed = Self::from_content(None, (layout, sites), overrides, seed)?;
        Ok(Self { file: self.file.clone(), set: [&self.set[..], &overrides.words].concat(), ..changed })
    }

    /// This input with the clusters and the links that `settings` ask for. If they plan anew, it keeps every link, and a series
    /// gives it the gains of its first slots.
    pub fn clustered(&self, settings: &Settings) -> Result<Cow<'_, Self>, Invalid> {
        let named = |error: Invalid| error.within(self.name());
        if let (None, Ok(overrides)) = (self.scenario, Overrides::parse(&self.set)) {
            overrides.check_used_on_drop(settings).map_err(named)?;
        }
        let clustered =
            |drop: &NetworkDrop| Ok(drop.network().reclustered(settings)?.map(|network| drop.under(network)));
        let drop = clustered(&self.drop).and_then(|as_it_is| {
            let first = settings.replan_every.map(|slots| self.drop.with_first_gains(slots as usize)).transpose()?;
            first.flatten().map_or(Ok(as_it_is), |first| Ok(clustered(&first)?.or(Some(first))))
        });
        let Some(drop) = drop.map_err(named)? else { return Ok(Cow::Borrowed(self)) };
        Ok(Cow::Owned(Self { drop, scenario: self.scenario, file: self.file.clone(), set: self.set.clone() }))
    }

    /// The text of a drop that has `network` and no channels.
    #[doc(hidden)]
    pub fn text_of(network: &Network) -> Result<String, Invalid> {
        let mut text = Vec::new();
        drop::write(&mut text, &[("format", DROP)], network, |_| None, false).map_err(Invalid::new)?;
        String::from_utf8(text).map_err(Invalid::new)
    }

    /// The inverse of [`text_of`](Self::text_of), with `overrides`.
    #[doc(hidden)]
    pub fn network_in(text: &str, overrides: &Overrides) -> Result<Network, Invalid> {
        let (mut layout, _) = drop::read(drop::open(text, &[DROP])?.1, &[])?;
        overrides.apply_to_drop(&mut layout, &mut []).and_then(|()| Network::new(layout))
    }

    /// What to call it in a message.
    pub fn name(&self) -> &str {
        self.file.as_deref().unwrap_or(if self.scenario.is_some() { "the scenario" } else { "the drop" })
    }
}

impl Schedulable {
    /// [`Input::load`], which also takes a `network.json`. A `seed` replaces that file's key; elsewhere none is 0.
    pub fn load(path: Option<&Path>, overrides: &Overrides, seed: Option<u64>) -> Result<Self, Invalid> {
        let Some(path) = path.filter(|path| !npz::is_archive(path)) else {
            return Input::load(path, overrides, seed.unwrap_or(0)).map(Self::Whole);
        };
        text::parse_file(path, |text| {
            if !is_json(path, text) {
                return Input::parse(path, text, overrides, seed.unwrap_or(0)).map(Self::Whole);
            }
            let mut file = match drop::open(text, &[DROP, NETWORK])? {
                (DROP, object) => {
                    return Input::from_content(Some(path), drop::read(object, &[])?, overrides, seed.unwrap_or(0))
                        .map(Self::Whole);
                }
                (_, object) => NetworkFile::from_object(object)?,
            };
            let mut layout = file.network.layout().clone();
            overrides.apply_to_drop(&mut layout, &mut [])?;
            (file.network, file.key) = (Network::new(layout)?, seed.map_or(file.key, Key::new));
            Ok(Self::Part(file))
        })
    }
}

fn is_json(path: &Path, text: &str) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"))
        || text.trim_start().starts_with('{')
}

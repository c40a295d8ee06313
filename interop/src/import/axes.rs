//! What the axes of an array mean.

use std::fmt;
use std::str::FromStr;

use hcran_common::Invalid;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Axis {
    User,
    Site,
    Antenna,
    /// Both in one axis, the antenna running fastest.
    SiteAntenna,
    Subcarrier,
    Realisation,
    Batch,
    UserAntenna,
}

/// Each axis under its own name, then under the names that other tools give it.
const NAMES: [(&str, Axis); 15] = [
    ("user", Axis::User),
    ("site", Axis::Site),
    ("antenna", Axis::Antenna),
    ("site-antenna", Axis::SiteAntenna),
    ("subcarrier", Axis::Subcarrier),
    ("realisation", Axis::Realisation),
    ("batch", Axis::Batch),
    ("user-antenna", Axis::UserAntenna),
    ("rx", Axis::User),
    ("tx", Axis::Site),
    ("tx-ant", Axis::Antenna),
    ("rx-ant", Axis::UserAntenna),
    ("frequency", Axis::Subcarrier),
    ("time", Axis::Realisation),
    ("realization", Axis::Realisation),
];

impl fmt::Display for Axis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(NAMES.iter().find(|(_, axis)| axis == self).map_or("", |(name, _)| name))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tool {
    Sionna,
    DeepMimo,
    CellFree,
}

/// A layout: `sionna`, `deepmimo`, `cell-free`, or axis names such as `site,antenna,user`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Axes {
    pub(super) tool: Option<Tool>,
    pub(super) axes: Vec<Axis>,
}

impl FromStr for Axes {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        use Axis::{Antenna, Realisation, Site, SiteAntenna, Subcarrier, User, UserAntenna};
        let text = text.to_lowercase().replace('_', "-");
        let (tool, axes) = match text.trim() {
            "sionna" => (Some(Tool::Sionna), vec![User, UserAntenna, Site, Antenna, Realisation, Subcarrier]),
            "deepmimo" => (Some(Tool::DeepMimo), vec![User, UserAntenna, Antenna, Subcarrier]),
            "cell-free" => (Some(Tool::CellFree), vec![SiteAntenna, Realisation, User]),
            list if list.contains(',') || list == "user" => {
                (None, list.split(',').map(axis).collect::<Result<_, _>>()?)
            }
            _ => {
                let expected = "sionna, deepmimo, cell-free, or axis names such as site,antenna,user";
                return Err(Invalid::field("layout", format_args!("`{text}`"), expected));
            }
        };
        let count = |wanted: &[Axis]| axes.iter().filter(|axis| wanted.contains(axis)).count();
        let twice = axes.iter().any(|&axis| count(&[axis]) > 1)
            || count(&[Site, SiteAntenna]).max(count(&[Antenna, SiteAntenna])) > 1;
        if twice || count(&[User]) == 0 {
            return Err(Invalid::field("layout", format_args!("`{text}`"), "a user axis, and no axis twice"));
        }
        Ok(Self { tool, axes })
    }
}

fn axis(name: &str) -> Result<Axis, Invalid> {
    let known = NAMES.iter().find(|(known, _)| *known == name.trim());
    known.map(|&(_, axis)| axis).ok_or_else(|| Invalid::unknown_key(name, &NAMES.map(|(name, _)| name)))
}

impl Axes {
    /// Whether the gains are already divided by the noise power.
    pub(super) fn is_over_noise(&self) -> bool {
        self.tool == Some(Tool::CellFree)
    }

    /// Whether the tool's arrays follow y = Hx. Named axes do not say.
    pub(super) fn conjugates(&self) -> Option<bool> {
        self.tool.map(|tool| tool != Tool::CellFree)
    }

    /// The axes of an array of this `shape`. MATLAB leaves out trailing axes of length 1.
    pub(super) fn of(&self, shape: &[usize], matlab: bool) -> Result<Vec<Axis>, Invalid> {
        let batched = self.tool == Some(Tool::Sionna) && shape.len() == self.axes.len() + 1;
        let axes: Vec<Axis> = batched.then_some(Axis::Batch).into_iter().chain(self.axes.iter().copied()).collect();
        let spare_ones = shape.get(axes.len()..).is_none_or(|spare| spare.iter().all(|&length| length == 1));
        if axes.len() == shape.len() || (matlab && spare_ones) {
            return Ok(axes.into_iter().take(shape.len()).collect());
        }
        let names: Vec<String> = axes.iter().map(Axis::to_string).collect();
        let expected =
            format_args!("{} axes, [{}]; if they are others, name them with ‹layout›", axes.len(), names.join(", "));
        Err(Invalid::field("shape", format_args!("{shape:?}"), expected))
    }
}

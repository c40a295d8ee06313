//! What the axes of an array mean.

use std::fmt;
use std::str::FromStr;

use hcran_common::Invalid;

use crate::arrays::Taken;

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
    Path,
    /// The real and the imaginary part.
    Part,
    /// The columns of a covariance, which a layout names as a second `antenna`.
    OtherAntenna,
}

/// Each axis under its own name, then under the names that other tools give it.
const NAMES: [(&str, Axis); 20] = [
    ("user", Axis::User),
    ("site", Axis::Site),
    ("antenna", Axis::Antenna),
    ("site-antenna", Axis::SiteAntenna),
    ("subcarrier", Axis::Subcarrier),
    ("realisation", Axis::Realisation),
    ("batch", Axis::Batch),
    ("user-antenna", Axis::UserAntenna),
    ("path", Axis::Path),
    ("part", Axis::Part),
    ("antenna", Axis::OtherAntenna),
    ("paths", Axis::Path),
    ("snapshot", Axis::Realisation),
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
    Quadriga,
    CellFree,
}

/// A layout: `sionna`, `deepmimo`, `quadriga`, `cell-free`, `sionna-cir`, `deepmimo-cir`, or axis names such as `site,antenna,user`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Axes {
    pub(super) tool: Option<Tool>,
    pub(super) axes: Vec<Axis>,
}

impl FromStr for Axes {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        use Axis::{Antenna, OtherAntenna, Path, Realisation, Site, SiteAntenna, Subcarrier, User, UserAntenna};
        let text = text.to_lowercase().replace('_', "-");
        let (tool, mut axes) = match text.trim() {
            "sionna" => (Some(Tool::Sionna), vec![User, UserAntenna, Site, Antenna, Realisation, Subcarrier]),
            "deepmimo" => (Some(Tool::DeepMimo), vec![User, UserAntenna, Antenna, Subcarrier]),
            "sionna-cir" => (Some(Tool::Sionna), vec![User, UserAntenna, Site, Antenna, Path, Realisation]),
            "deepmimo-cir" => (Some(Tool::DeepMimo), vec![User, UserAntenna, Antenna, Path]),
            "quadriga" => (Some(Tool::Quadriga), vec![User, Site, UserAntenna, Antenna, Subcarrier, Realisation]),
            "cell-free" => (Some(Tool::CellFree), vec![SiteAntenna, Realisation, User]),
            list if list.contains(',') || list == "user" => {
                (None, list.split(',').map(axis).collect::<Result<_, _>>()?)
            }
            _ => {
                let expected = "sionna, deepmimo, quadriga, cell-free, sionna-cir, deepmimo-cir, or axis names such as site,antenna,user";
                return Err(Invalid::field("layout", format_args!("`{text}`"), expected));
            }
        };
        axes.iter_mut().filter(|axis| **axis == Antenna).skip(1).for_each(|axis| *axis = OtherAntenna);
        let count = |wanted: &[Axis]| axes.iter().filter(|axis| wanted.contains(axis)).count();
        let twice = axes.iter().any(|&axis| count(&[axis]) > 1)
            || count(&[Site, SiteAntenna]).max(count(&[Antenna, SiteAntenna])) > 1;
        if twice || count(&[User]) == 0 {
            return Err(Invalid::field("layout", format_args!("`{text}`"), "a user axis, and no axis twice"));
        }
        let is_mixed = count(&[OtherAntenna]) == 1 && count(&[User, Site, Antenna, OtherAntenna]) < axes.len();
        if is_mixed || count(&[Path, Subcarrier]) > 1 {
            let expected =
                "paths or subcarriers, not both; or `antenna` twice for covariances, with only `site` and `user`";
            return Err(Invalid::field("layout", format_args!("`{text}`"), expected));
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

    pub(super) fn has(&self, axis: Axis) -> bool {
        self.axes.contains(&axis)
    }

    /// Whether it is `site,user` or `user,site`.
    pub(super) fn is_table(&self) -> bool {
        self.axes.len() == 2 && self.has(Axis::Site)
    }

    /// The layout in which the same tool gives paths, if this is that of its channels.
    pub(super) fn of_paths(&self) -> Option<Self> {
        let name = match self.tool.filter(|_| !self.has(Axis::Path))? {
            Tool::Sionna => "sionna-cir",
            Tool::DeepMimo => "deepmimo-cir",
            Tool::Quadriga | Tool::CellFree => return None,
        };
        name.parse().ok()
    }

    /// The layout of `taken`, if it holds covariances.
    pub(super) fn of_covariances(&self, taken: &Taken) -> Option<Self> {
        if self.is_over_noise() && taken.name.rsplit(['.', '/']).next() == Some("R") {
            return Some(Self {
                tool: self.tool,
                axes: vec![Axis::Antenna, Axis::OtherAntenna, Axis::Site, Axis::User],
            });
        }
        self.has(Axis::OtherAntenna).then(|| self.clone())
    }
}

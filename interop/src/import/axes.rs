//! What the axes of an array mean.

use std::fmt;
use std::str::FromStr;

use hcran_common::Invalid;

use super::table::words;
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
    /// Of an impulse response that is sampled at the bandwidth.
    Tap,
    /// The cells of a radio map.
    Y,
    X,
    /// The real and the imaginary part.
    Part,
    /// The columns of a covariance, which a layout names as a second `antenna`.
    OtherAntenna,
}

/// Each axis under its own name, then under the names that other tools give it.
const NAMES: [(&str, Axis); 24] = [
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
    ("tap", Axis::Tap),
    ("y", Axis::Y),
    ("x", Axis::X),
    ("antenna", Axis::OtherAntenna),
    ("taps", Axis::Tap),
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

impl Axis {
    /// The axis that a file means by `name`, such as `ue`, `num_tx_ant` or `Subcarriers`.
    pub fn called(name: &str) -> Option<Self> {
        let name = name.to_lowercase().replace(['_', ' '], "-");
        let name = ["n-", "num-"].iter().find_map(|start| name.strip_prefix(start)).unwrap_or(&name);
        let name = ["-id", "-idx", "-index", "s"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name);
        let owner = ["antenna", "ant"].iter().find_map(|end| name.strip_suffix(end)).map(|of| of.trim_end_matches('-'));
        match (axis(name), owner.map(|of| (of, words::key_of(of)))) {
            (Ok(axis), _) => Some(if axis == Self::SiteAntenna { Self::Antenna } else { axis }),
            (_, Some((_, Some(Self::User)))) => Some(Self::UserAntenna),
            (_, Some(("", _) | (_, Some(_)))) => Some(Self::Antenna),
            _ if ["freq", "tone", "sc"].contains(&name) => Some(Self::Subcarrier),
            _ if ["ri", "reim", "re-im", "iq", "complex"].contains(&name) => Some(Self::Part),
            // The names that end in `s` have lost it.
            _ => words::key_of(name).or_else(|| words::key_of(&format!("{name}s"))),
        }
    }
}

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

/// A layout: `sionna`, `deepmimo`, `quadriga`, `cell-free`, `sionna-cir`, `sionna-taps`, `deepmimo-cir`, `radio-map`, or
/// axis names such as `site,antenna,user`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Axes {
    pub(super) tool: Option<Tool>,
    pub(super) axes: Vec<Axis>,
}

impl FromStr for Axes {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        use Axis::*;
        let text = text.to_lowercase().replace('_', "-");
        let (tool, mut axes) = match text.trim() {
            "sionna" => (Some(Tool::Sionna), vec![User, UserAntenna, Site, Antenna, Realisation, Subcarrier]),
            "deepmimo" => (Some(Tool::DeepMimo), vec![User, UserAntenna, Antenna, Subcarrier]),
            "sionna-cir" => (Some(Tool::Sionna), vec![User, UserAntenna, Site, Antenna, Path, Realisation]),
            "sionna-taps" => (Some(Tool::Sionna), vec![User, UserAntenna, Site, Antenna, Realisation, Tap]),
            "radio-map" => (None, vec![Site, Y, X]),
            "deepmimo-cir" => (Some(Tool::DeepMimo), vec![User, UserAntenna, Antenna, Path]),
            "quadriga" => (Some(Tool::Quadriga), vec![User, Site, UserAntenna, Antenna, Subcarrier, Realisation]),
            "cell-free" => (Some(Tool::CellFree), vec![SiteAntenna, Realisation, User]),
            list if list.contains(',') || list == "user" => {
                (None, list.split(',').map(axis).collect::<Result<_, _>>()?)
            }
            _ => {
                let expected = "sionna, deepmimo, quadriga, cell-free, sionna-cir, sionna-taps, deepmimo-cir, radio-map, \
                    or axis names such as site,antenna,user";
                return Err(Invalid::field("layout", format_args!("`{text}`"), expected));
            }
        };
        axes.iter_mut().filter(|axis| **axis == Antenna).skip(1).for_each(|axis| *axis = OtherAntenna);
        let count = |wanted: &[Axis]| axes.iter().filter(|axis| wanted.contains(axis)).count();
        let twice = axes.iter().any(|&axis| count(&[axis]) > 1)
            || count(&[Site, SiteAntenna]).max(count(&[Antenna, SiteAntenna])) > 1;
        let is_map = count(&[Y, X]) == 2 && count(&[Site, Y, X]) == axes.len();
        if twice || (!is_map && (count(&[User]) == 0 || count(&[Y, X]) > 0)) {
            let expected = "a user axis, and no axis twice; or for a radio map `y` and `x`, with only `site`";
            return Err(Invalid::field("layout", format_args!("`{text}`"), expected));
        }
        let is_mixed = count(&[OtherAntenna]) == 1 && count(&[User, Site, Antenna, OtherAntenna]) < axes.len();
        if is_mixed || count(&[Path, Subcarrier, Tap]) > 1 {
            let expected = "only one of paths, taps and subcarriers; or `antenna` twice for covariances, with only `site` and `user`";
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
    /// The layout that a file's own `names` of the axes amount to, if they leave no doubt.
    pub(super) fn called(names: &[String], is_complex: bool) -> Option<Self> {
        let axes = Vec::from_iter(names.iter().map(|name| Axis::called(name)));
        // Of a table, one name is enough.
        match axes[..] {
            [Some(Axis::User), None] | [None, Some(Axis::Site)] if !is_complex => return "user,site".parse().ok(),
            [Some(Axis::Site), None] | [None, Some(Axis::User)] if !is_complex => return "site,user".parse().ok(),
            _ => {}
        }
        let names: Option<Vec<String>> = axes.into_iter().map(|axis| Some(axis?.to_string())).collect();
        names?.join(",").parse().ok()
    }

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

    pub(super) fn is_map(&self) -> bool {
        self.has(Axis::X)
    }

    /// The layout in which the same tool gives paths, if this is that of its channels.
    pub(super) fn of_paths(&self) -> Option<Self> {
        let name = match self.tool.filter(|_| self.has(Axis::Subcarrier))? {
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

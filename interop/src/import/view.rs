//! An array's axes under their names.

use std::fmt;

use hcran_common::Invalid;

use super::axes::{Axes, Axis, Tool};
use crate::arrays::Array;

/// The length and the stride of each axis. An axis that the array lacks has length 1.
#[derive(Clone)]
pub(super) struct View(Vec<(Axis, usize, usize)>);

type Extent = (usize, usize);

impl View {
    /// Names the axes of `array` after `layout`. MATLAB leaves out trailing axes of length 1.
    pub fn fit(layout: &Axes, array: &Array, matlab: bool) -> Result<Self, Invalid> {
        let all: Vec<Extent> = array.axes().collect();
        let fit = |extents: &[Extent], stacked: usize| Self::fit_whole(layout, extents, stacked, matlab);
        if !array.is_complex && !layout.has(Axis::Part) && all.len() > layout.axes.len() {
            let without = |place: usize| {
                let mut rest = all.clone();
                let (length, stride) = rest.remove(place);
                let mut view =
                    fit(&rest, array.stacked - usize::from(place < array.stacked)).filter(|_| length == 2)?;
                view.0.insert(place.min(view.0.len()), (Axis::Part, length, stride));
                Some(view)
            };
            match (without(0), without(all.len() - 1)) {
                (Some(view), None) | (None, Some(view)) => return Ok(view),
                (Some(first), Some(last)) => {
                    return Err(Invalid::new(format_args!(
                        "it is ambiguous whether the first or the last axis of {:?} holds the real and imaginary \
                         parts; give {} or {}",
                        array.shape(),
                        first.as_options(layout),
                        last.as_options(layout)
                    )));
                }
                (None, None) => {}
            }
        }
        if let (Some(Tool::DeepMimo), 0, [_, (second, _), (third, _), _, _]) = (layout.tool, array.stacked, &all[..])
            && (*second == 1) == (*third == 1)
        {
            let options = |names: [&[Axis]; 2]| Self::new(&names.concat(), all.clone()).as_options(layout);
            return Err(Invalid::new(format_args!(
                "it is ambiguous whether {:?} has sites first or time steps last; give {} or {}",
                array.shape(),
                options([&[Axis::Site], &layout.axes]),
                options([&layout.axes, &[Axis::Realisation]])
            )));
        }
        let view = fit(&all, array.stacked).ok_or_else(|| {
            let names: Vec<String> = layout.axes.iter().map(Axis::to_string).collect();
            let parts = if array.is_complex { "" } else { ", with `part` for an axis of real and imaginary parts" };
            let expected = format_args!(
                "{} axes, [{}]; if they are others, name them with ‹layout›{parts}",
                names.len(),
                names.join(", ")
            );
            Invalid::field("shape", format_args!("{:?}", array.shape()), expected)
        })?;
        if layout.has(Axis::Part) && (array.is_complex || view.length(Axis::Part) != 2) {
            return Err(Invalid::field("part axis", format_args!("[{view}]"), "2 real numbers on it"));
        }
        // A tool's array of one user or one site keeps that axis, which the numbers of the pieces then stand for.
        let counted = array.axis_names.first().and_then(|name| Axis::called(name));
        let counted = counted.filter(|&axis| layout.tool.is_some() && array.stacked == 1 && view.length(axis) == 1);
        let first = view.names().next();
        Ok(match (counted, first) {
            (Some(own @ (Axis::User | Axis::Site)), Some(first)) => view.renamed(|axis| match axis {
                _ if axis == first => own,
                _ if axis == own => first,
                _ => axis,
            }),
            _ => view,
        })
    }

    /// The first `stacked` of the `extents` are those of cells.
    fn fit_whole(layout: &Axes, extents: &[Extent], mut stacked: usize, matlab: bool) -> Option<Self> {
        let (mut names, mut extents) = (layout.axes.clone(), extents.to_vec());
        let inner: Vec<usize> = extents[stacked..].iter().map(|extent| extent.0).collect();
        // DeepMIMO's own arrays have the users first and their one antenna second.
        let has_sites = match stacked {
            0 => inner.len() == 6 || (inner.len() == 5 && inner[1] > 1),
            1 => inner.len() >= 4 || matches!(inner[..], [users, 1, _] if users > 1),
            _ => true,
        };
        match layout.tool {
            Some(Tool::Sionna) if extents.len() == names.len() + 1 => names.insert(0, Axis::Batch),
            Some(Tool::DeepMimo) => {
                names.splice(..0, has_sites.then_some(Axis::Site));
                names.extend((extents.len() == names.len() + 1).then_some(Axis::Realisation));
            }
            // `fr()` of one link has no cells around it.
            Some(Tool::Quadriga) if stacked < 2 => {
                names.drain(stacked..2);
            }
            _ => {}
        }
        let has_vectors = stacked > 0 && inner.len() <= 2 && inner.iter().filter(|&&length| length > 1).count() <= 1;
        let rank = stacked + inner.iter().rposition(|&length| length > 1).map_or(0, |last| last + 1);
        if let Some(joint) = names.iter().position(|&axis| axis == Axis::SiteAntenna)
            && stacked > 0
            && !(has_vectors && stacked + 1 == names.len())
            && (joint < stacked || rank > names.len())
        {
            names.splice(joint..=joint, [Axis::Site, Axis::Antenna]);
        }
        // The vector in a cell is one link's, so it runs over the antennas wherever the layout names them.
        if has_vectors && stacked + 1 == names.len() {
            names.sort_by_key(|axis| [Axis::Antenna, Axis::SiteAntenna].contains(axis));
            let vector = extents.drain(stacked..).max().unwrap_or((1, 1));
            extents.push(vector);
        }
        while extents.len() > names.len() {
            let trailing = Some(extents.len() - 1).filter(|&last| matlab && last >= stacked && extents[last].0 == 1);
            let spare = extents[..stacked]
                .iter()
                .position(|extent| extent.0 == 1)
                .filter(|_| rank > names.len())
                .or(trailing)?;
            extents.remove(spare);
            stacked -= usize::from(spare < stacked);
        }
        (matlab || extents.len() == names.len()).then(|| Self::new(&names, extents))
    }

    pub fn new(names: &[Axis], extents: impl IntoIterator<Item = Extent>) -> Self {
        Self(names.iter().zip(extents).map(|(&axis, (length, stride))| (axis, length, stride)).collect())
    }

    /// `array` under these `names`, if each of its axes is as long as `length` says.
    pub fn matching(names: &[Axis], array: &Array, matlab: bool, length: impl Fn(Axis) -> usize) -> Option<Self> {
        let view = Self::new(names, array.axes());
        let is_whole =
            array.shape().len() == names.len() || (matlab && array.shape().iter().skip(names.len()).all(|&n| n == 1));
        (is_whole && names.iter().all(|&axis| view.length(axis) == length(axis))).then_some(view)
    }

    pub fn names(&self) -> impl Iterator<Item = Axis> + Clone {
        self.0.iter().map(|entry| entry.0)
    }

    pub fn has(&self, axis: Axis) -> bool {
        self.names().any(|name| name == axis)
    }

    pub fn length(&self, axis: Axis) -> usize {
        self.0.iter().find(|entry| entry.0 == axis).map_or(1, |entry| entry.1)
    }

    pub fn stride(&self, axis: Axis) -> usize {
        self.0.iter().find(|entry| entry.0 == axis).map_or(0, |entry| entry.2)
    }

    /// The offset of the entry at these places. An axis that the array lacks adds nothing.
    #[inline]
    pub fn offset(&self, places: &[(Axis, usize)]) -> usize {
        places.iter().map(|&(axis, index)| index * self.stride(axis)).sum()
    }

    /// The `chosen` place on `axis`, whose name is also that of its option.
    pub fn choose(&self, axis: Axis, chosen: Option<usize>) -> Result<usize, Invalid> {
        choose(axis, self.length(axis), chosen)
    }

    /// The same array with other names for its axes.
    pub fn renamed(&self, name: impl Fn(Axis) -> Axis) -> Self {
        Self(self.0.iter().map(|&(axis, length, stride)| (name(axis), length, stride)).collect())
    }

    /// The options that read the array in this way.
    pub fn as_options(&self, layout: &Axes) -> String {
        let names: Vec<String> = self.names().map(|axis| axis.to_string()).collect();
        let conjugate =
            layout.conjugates().map_or("", |yes| if yes { " ‹conjugate› yes" } else { " ‹conjugate› no" });
        let is_divided = layout.tool == Some(Tool::DeepMimo) && self.has(Axis::Subcarrier);
        format!("‹layout› {}{conjugate}{}", names.join(","), if is_divided { " ‹total_subcarriers› N" } else { "" })
    }

    /// Splits a joint axis of sites and antennas into sites of this many `antennas`.
    pub fn separate(&mut self, key: &str, antennas: usize) -> Result<(), Invalid> {
        let (rows, stride) = (self.length(Axis::SiteAntenna), self.stride(Axis::SiteAntenna));
        if rows % antennas != 0 {
            let expected = format_args!("a multiple of {key} = {antennas}");
            return Err(Invalid::field("site-antenna axis", format_args!("{rows} rows"), expected));
        }
        self.0.retain(|entry| entry.0 != Axis::SiteAntenna);
        self.0.extend([(Axis::Site, rows / antennas, stride * antennas), (Axis::Antenna, antennas, stride)]);
        Ok(())
    }
}

/// The `chosen` of `length` places on `axis`.
pub(super) fn choose(axis: Axis, length: usize, chosen: Option<usize>) -> Result<usize, Invalid> {
    let option = axis.to_string().replace('-', "_");
    if chosen.is_none() && length > 1 {
        let or_all = if axis == Axis::UserAntenna { ", or keep them with ‹user_antenna› all" } else { "" };
        return Err(Invalid::new(format_args!(
            "it is ambiguous which of {length} to take on the {axis} axis; choose with ‹{option}› N{or_all}"
        )));
    }
    Invalid::unless_within(format_args!("‹{option}›"), chosen.unwrap_or(0), 0..=length - 1)?;
    Ok(chosen.unwrap_or(0))
}

impl fmt::Display for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let axes: Vec<String> = self.0.iter().map(|(axis, length, _)| format!("{axis} {length}")).collect();
        f.write_str(&axes.join(", "))
    }
}

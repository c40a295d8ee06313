//! QuaDRiGa's `mat_save`: for each link a variable of coefficients and one of delays, numbered with the user fastest.

use hcran_common::{C64, Invalid};

use crate::arrays::names::numbers_in;
use crate::arrays::{Array, ArrayFile, Taken, entries};
use crate::import::axes::Axis;
use crate::import::view::View;

/// Of the two arrays that [`read`] gives.
pub const AXES: [Axis; 6] = [Axis::Site, Axis::User, Axis::UserAntenna, Axis::Antenna, Axis::Path, Axis::Realisation];

pub fn has_links(file: &ArrayFile) -> bool {
    file.has("ChannelDims") && file.has("channel_00001_Coeffs")
}

/// The coefficients and their delays. Links with fewer paths than others are filled up with zeros.
pub fn read(file: &ArrayFile) -> Result<(Taken, Array), Invalid> {
    let counts: Vec<usize> = file.array("ChannelDims")?.values.iter().map(|count| count.re as usize).collect();
    let (users, sites) = (counts[0], counts.get(1).copied().unwrap_or(1));
    let mut links = file.variables("")?;
    links.retain(|variable| numbers_in(&variable.name, "channel_*_Coeffs").is_some());
    if counts.iter().skip(2).any(|&count| count != 1) || links.len() != users.saturating_mul(sites) {
        let found = format_args!("{counts:?} with {} links", links.len());
        return Err(Invalid::field(
            "`ChannelDims`",
            found,
            "[users, sites] with all their links; save one carrier, as c(:, :, 1)",
        ));
    }
    let length = |shape: &[usize], axis: usize| shape.get(axis).copied().unwrap_or(1);
    let paths = links.iter().map(|link| length(&link.shape, 2)).max().unwrap_or(1);
    let first = links.first().map_or(&[][..], |link| &link.shape);
    let [user_antennas, antennas, snapshots] = [0, 1, 3].map(|axis| length(first, axis));
    let shape = vec![sites, users, user_antennas, antennas, paths, snapshots];
    let (mut coefficients, mut delays) = (Vec::with_capacity(entries(&shape)?), Vec::new());
    for number in 1..=links.len() {
        let name = format!("channel_{number:05}_Coeffs");
        let (own, own_delays) = (file.array(&name)?, file.array(&name.replace("Coeffs", "Delays"))?);
        if [0, 1, 3].map(|axis| length(own.shape(), axis)) != [user_antennas, antennas, snapshots]
            || own.shape().len() > 4
        {
            let expected = format_args!(
                "the antennas and snapshots of the first link, {first:?}; save each size of site in a file of its own"
            );
            return Err(Invalid::field(format_args!("`{name}`"), format_args!("{:?}", own.shape()), expected));
        }
        let view = View::new(&AXES[2..], own.axes());
        let delay_view = [&AXES[2..], &AXES[4..], &[Axis::Realisation, Axis::Path]]
            .iter()
            .find_map(|names| View::matching(names, &own_delays, true, |axis| view.length(axis)))
            .ok_or_else(|| Invalid::new(format_args!("the delays of `{name}` do not have its shape")))?;
        for place in 0..user_antennas * antennas * paths * snapshots {
            let (path, pair) = (place / snapshots % paths, place / (snapshots * paths));
            let places = [
                (Axis::UserAntenna, pair / antennas),
                (Axis::Antenna, pair % antennas),
                (Axis::Path, path),
                (Axis::Realisation, place % snapshots),
            ];
            let entry = |array: &Array, of: &View| {
                if path < view.length(Axis::Path) { array.values[of.offset(&places)] } else { C64::ZERO }
            };
            coefficients.push(entry(&own, &view));
            delays.push(entry(&own_delays, &delay_view));
        }
    }
    let (name, origin) =
        ("channel_*_Coeffs".to_owned(), format!("QuaDRiGa's {} links `channel_*_Coeffs`", links.len()));
    Ok((
        Taken { array: Array::new(shape.clone(), coefficients, true)?, name, origin },
        Array::new(shape, delays, false)?,
    ))
}

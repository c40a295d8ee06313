//! One slot's channels for an engine, from arrays in any layout.

use hcran_common::network::Network;
use hcran_common::{C64, Invalid};

use super::Request;
use super::axes::Axis;
use super::channels::Convention;
use super::paths::Delays;
use super::samples::{Entries, Samples};
use super::source::Found;
use super::view::{View, choose};
use crate::arrays::Array;

/// h as `[subcarrier, site antenna, user]`. The `arrays` hold the sites of `network` in order, and are read as
/// [`import`](super::import) reads them, except that no choice is left to a default.
#[doc(hidden)]
pub fn slot(arrays: &[Array], request: &Request, network: &Network) -> Result<Vec<C64>, Invalid> {
    let layout = request.axes.as_ref().ok_or_else(|| Invalid::new("‹layout› is needed to say which axis is which"))?;
    let convention = Convention::new(layout, request, &mut Found::default())?;
    let (subcarriers, users) = (network.timeline().subcarriers, network.layout().users.len());
    let (mut matrices, mut site) = (vec![Vec::new(); subcarriers], 0);
    for array in arrays {
        let mut view = View::fit(layout, array, false)?;
        let antennas = |k: usize| network.sites().get(k).map(|site| site.antennas);
        if view.has(Axis::SiteAntenna) {
            view.separate("the site's antennas", antennas(site).unwrap_or(1))?;
        }
        let samples = samples(array, &view, request)?;
        Invalid::unless_length("user axis", samples.users, users, "user of the drop")?;
        if let Some(user) = network.layout().users.iter().find(|user| user.antennas != samples.user_antennas) {
            let expected = format_args!("{}, as a user of the drop has", user.antennas);
            return Err(Invalid::field("user antennas taken", samples.user_antennas, expected));
        }
        if (site..site + samples.sites).any(|k| antennas(k) != Some(samples.antennas)) {
            let sizes = Vec::from_iter(network.sites().iter().map(|site| site.antennas));
            return Err(Invalid::field("axes", format_args!("[{view}]"), format_args!("sites of {sizes:?} antennas")));
        }
        let time = choose(Axis::Realisation, samples.realisations, request.realisation)?;
        let tones = match subcarriers {
            1 => vec![choose(Axis::Subcarrier, samples.subcarriers, request.subcarrier)?],
            _ => request.subcarrier.map_or_else(|| (0..samples.subcarriers).collect(), |tone| vec![tone]),
        };
        Invalid::unless_length("subcarrier axis", tones.len(), subcarriers, "subcarrier of the drop")?;
        for (matrix, tone) in matrices.iter_mut().zip(tones) {
            for k in 0..samples.sites {
                let by_user = Vec::from_iter(samples.series(k, &[time * samples.subcarriers + tone]));
                let by_antenna = (0..samples.antennas).flat_map(|n| by_user[n..].iter().step_by(samples.antennas));
                matrix.extend(by_antenna.map(|&entry| convention.channel(entry)));
            }
        }
        site += samples.sites;
    }
    Invalid::unless_length("site axis", site, network.sites().len(), "site of the drop")?;
    Ok(matrices.concat())
}

fn samples(array: &Array, view: &View, request: &Request) -> Result<Samples, Invalid> {
    if view.has(Axis::OtherAntenna) || view.has(Axis::X) {
        return Err(Invalid::field("‹layout›", format_args!("[{view}]"), "that of channels"));
    }
    let delays = view.has(Axis::Tap).then(|| Delays::of_taps(view.length(Axis::Tap))).transpose()?;
    let view = &view.renamed(|axis| if axis == Axis::Tap { Axis::Path } else { axis });
    Entries { array, view, request }.gather(&request.chosen_users(view.length(Axis::User))?, delays.as_ref())
}

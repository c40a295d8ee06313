//! Between the BBU pool's numbers and those on its fronthaul.

use hcran_common::network::{Network, limits};
use hcran_common::pilots::Plan;
use hcran_common::{C64, Invalid, quantise};
use hcran_files::NodeFile;
use hcran_node::Run;
use hcran_proto::convert::{pack, unpack};
use hcran_proto::{LARGEST_REQUEST, Party, v2};

/// Each RRH's part of the node's `beams`, with a layer per stream that the run allows.
pub(crate) fn weights(file: &NodeFile, beams: &[C64], run: &Run) -> Result<Vec<v2::Weights>, Invalid> {
    let network = &file.network;
    let (mut at_site, mut rest) = (vec![Vec::new(); network.sites().len()], beams);
    for (site, span) in network.roster().users_of(file.node()).iter().flat_map(|&m| network.beam_spans(m)) {
        at_site[site].extend(rest.split_off(..span.len()));
    }
    let is_layer = |entry: usize| network.has_stream(entry, &run.settings);
    let response = |&site: &usize| {
        let layers = || network.served_by(site).iter().zip(&at_site[site]).filter(|(entry, _)| is_layer(**entry));
        let id = |(&entry, _): (&usize, _)| (network.user_id(entry) as u32, network.owner_of(entry).1 as u32);
        let (users, mut streams): (Vec<_>, Vec<_>) = layers().map(id).unzip();
        if streams.iter().all(|&stream| stream == 0) {
            streams.clear();
        }
        let Some(bits) = run.weight_bits else {
            return Ok(v2::Weights {
                users,
                streams,
                weights_sqrt_w: pack(layers().flat_map(|(_, w)| *w)),
                ..Default::default()
            });
        };
        let blocks = quantise::site_weights(network, site, &at_site[site], bits)?;
        let blocks = blocks.iter().filter(|block| is_layer(block.user)).flat_map(|block| block.to_bytes(bits));
        Ok(v2::Weights { users, streams, bits, blocks: blocks.collect(), ..Default::default() })
    };
    network.roster().sites_of(file.node()).iter().map(response).collect()
}

/// Refuses a plan under which some RRH's pilots of one slot do not fit a message.
pub(crate) fn check_size(file: &NodeFile, plan: &Plan) -> Result<(), Invalid> {
    /// The envelope, the run id, the site, the slot and the length.
    const HEADER_BYTES: usize = 40;
    let (network, subcarriers, pilots) = (&file.network, file.network.timeline().subcarriers, plan.pilots());
    for &site in network.roster().sites_of(file.node()) {
        let (rrh, antennas) = (Party::Rrh(file.index_of(site)), network.sites()[site].antennas);
        let bytes = [pilots, antennas, subcarriers].into_iter().fold(size_of::<C64>(), usize::saturating_mul);
        if bytes > LARGEST_REQUEST - HEADER_BYTES {
            return Err(Invalid::new(format_args!(
                "{pilots} pilots × {antennas} antennas × {subcarriers} subcarriers of {rrh} are {bytes} bytes a slot, and a \
                 fronthaul message must stay below {LARGEST_REQUEST}; use fewer of them, or no fronthaul"
            )));
        }
    }
    Ok(())
}

/// One RRH's received pilots on one subcarrier, checked, with 0 in the rows that nobody sends.
pub(crate) fn pilots(network: &Network, plan: &Plan, site: usize, parts: &[f64]) -> Result<Vec<C64>, Invalid> {
    let (mut received, antennas) = (unpack("received", parts)?, network.sites()[site].antennas);
    Invalid::unless_length("received", received.len(), plan.pilots() * antennas, "pilot and antenna")?;
    // Room for fading, and for every user on one pilot.
    let ceiling_w = network.noise_w() * 10_f64.powf((limits::SNR_DB + 100.0) / 10.0);
    received.iter().try_for_each(|z| Invalid::unless_within("received power in W", z.norm_sqr(), 0.0..=ceiling_w))?;
    for (pilot, row) in received.chunks_exact_mut(antennas).enumerate() {
        if !plan.of_user().contains(&Some(pilot)) {
            row.fill(C64::ZERO);
        }
    }
    Ok(received)
}

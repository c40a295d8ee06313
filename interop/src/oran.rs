//! Quantised weights as O-RAN 7.2x control-plane frames, in a pcap file.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use hcran_common::Invalid;
use hcran_common::network::{Network, SiteKind, Timeline};
use hcran_common::quantise::{self, BITS, BlockFloat};
use hcran_files::Outcome;
use pcap_file::pcap::{PcapPacket, PcapWriter};

/// Without its checksum.
const SHORTEST_FRAME: usize = 60;
const SUBCARRIERS_PER_BLOCK: usize = 12;
/// A beam id has 15 bits, and 0 means no beamforming.
const BEAM_IDS: usize = (1 << 15) - 1;

/// One Ethernet frame per slot, subcarrier, RRH and user, each with its time.
pub struct Capture(Vec<(Duration, Vec<u8>)>);

impl Capture {
    /// One set of `blocks`, which were quantised to `bits`.
    pub fn new(blocks: &[BlockFloat], bits: u32) -> Result<Self, Invalid> {
        let users = blocks.iter().map(|block| block.user.saturating_add(1)).max().unwrap_or(0);
        Self::of_designs([blocks].into_iter(), users, bits, &Timeline::default())
    }

    /// Refuses a network whose weights do not fit into frames, at `bits` or else at 16.
    #[doc(hidden)]
    pub fn check(network: &Network, bits: Option<u32>) -> Result<(), Invalid> {
        let is_serving_rrh = |&k: &usize| network.sites()[k].kind == SiteKind::Rrh && !network.served_by(k).is_empty();
        (0..network.sites().len()).filter(is_serving_rrh).try_for_each(|k| {
            extension_words(k, network.sites()[k].antennas, bits.unwrap_or(*BITS.end()))?;
            let beams = network.served_by(k).len() * network.timeline().subcarriers;
            Invalid::unless_within(
                format_args!("site {k}: users × subcarriers, each with a beam id"),
                beams,
                0..=BEAM_IDS,
            )
        })
    }

    /// The weights of a result of `network`, in every slot that it has kept. Exact ones are quantised to 16 bits.
    pub fn of(outcome: &Outcome, network: &Network) -> Result<Self, Invalid> {
        Self::check(network, outcome.quantisation.map(|quantisation| quantisation.bits))?;
        let (last, widest, users) = ([outcome.beams()], *BITS.end(), network.users().len());
        let designs = if outcome.slot_beams.is_empty() { &last } else { &outcome.slot_beams[..] };
        if let Some(quantisation) = outcome.quantisation {
            let blocks = outcome.quantised_weights.chunks((outcome.quantised_weights.len() / designs.len()).max(1));
            return Self::of_designs(blocks, users, quantisation.bits, network.timeline());
        }
        let blocks = designs.iter().map(|beams| quantise::beams(network, &mut beams.clone(), widest));
        Self::of_designs(
            blocks.collect::<Result<Vec<_>, _>>()?.iter().map(Vec::as_slice),
            users,
            widest,
            network.timeline(),
        )
    }

    /// `designs` run subcarrier after subcarrier, and slot after slot.
    fn of_designs<'a>(
        designs: impl ExactSizeIterator<Item = &'a [BlockFloat]>,
        users: usize,
        bits: u32,
        timeline: &Timeline,
    ) -> Result<Self, Invalid> {
        Invalid::unless_within("‹weight_bits›", bits, BITS)?;
        let (mut frames, mut sequences) = (Vec::<(Duration, Vec<u8>)>::new(), HashMap::new());
        // A beam id names one set of weights at an RRH. It tells the user too, where there are enough of them for that.
        let (tells_user, mut sent) = (designs.len().saturating_mul(users) <= BEAM_IDS, HashMap::new());
        for (index, blocks) in designs.enumerate() {
            let start = timeline.slot() * (index / timeline.subcarriers) as u32;
            let subcarrier = (timeline.subcarriers > 1).then_some(index % timeline.subcarriers);
            for (layer, block) in
                blocks.chunk_by(|a, b| a.site == b.site).flat_map(|of_site| of_site.iter().enumerate())
            {
                let sequence: &mut u8 = sequences.entry((block.site, layer)).or_default();
                let earlier: &mut usize = sent.entry(block.site).or_default();
                let beam_id = 1 + if tells_user { index * users + block.user } else { *earlier % BEAM_IDS };
                let place = Place { start, slot: timeline.slot(), subcarrier, layer, sequence: *sequence, beam_id };
                (*sequence, *earlier) = (sequence.wrapping_add(1), *earlier + 1);
                let time = frames.last().map_or(start, |(last, _)| start.max(*last + Duration::from_micros(1)));
                frames.push((time, frame(block, bits, &place)?));
            }
        }
        Ok(Self(frames))
    }

    /// A slot's frames are a microsecond apart from its start, so the same weights give the same file.
    pub fn write(&self, out: &mut dyn io::Write) -> io::Result<()> {
        let mut writer = PcapWriter::new(out).map_err(io::Error::other)?;
        for (time, frame) in &self.0 {
            let packet = PcapPacket::new(*time, frame.len() as u32, frame.as_slice()).map_err(io::Error::other)?;
            writer.write_packet(&packet).map_err(io::Error::other)?;
        }
        Ok(())
    }
}

/// Where one user's weights at one RRH belong.
struct Place {
    /// Of its slot, and that slot's length.
    start: Duration,
    slot: Duration,
    /// `None` if one set of weights serves the whole band.
    subcarrier: Option<usize>,
    /// The user's number among the RRH's.
    layer: usize,
    /// Counts the frames of that layer.
    sequence: u8,
    beam_id: usize,
}

impl Place {
    /// Downlink, payload version 1; the frame of 10 ms, the subframe of 1 ms and the slot within it, from symbol 0; one
    /// section, of type 1; no compression header.
    fn header(&self) -> [u8; 8] {
        let ms = self.start.as_millis();
        let slot = (self.start.subsec_nanos() % 1_000_000) as u128 / self.slot.as_nanos().max(1);
        let [high, low] = (((ms % 10) << 12 | (slot & 0x3F) << 6) as u16).to_be_bytes();
        [0x90, (ms / 10) as u8, high, low, 1, 1, 0, 0]
    }

    /// The subcarrier as the section id, and as one resource element of one block; 14 symbols; an extension follows.
    fn section(&self) -> [u8; 8] {
        let (id, first_block, blocks, elements) = match self.subcarrier {
            Some(n) => (n, n / SUBCARRIERS_PER_BLOCK, 1, 0x800 >> (n % SUBCARRIERS_PER_BLOCK)),
            None => (0, 0, 0, 0xFFF),
        };
        let fields = [(id, 52), (first_block, 40), (blocks, 32), (elements, 20), (14, 16), (1, 15), (self.beam_id, 0)];
        fields.into_iter().fold(0, |section, (value, shift)| section | (value as u64) << shift).to_be_bytes()
    }
}

/// Ethernet, eCPRI, a section type 1 header, one section and its extension 1. The destination address ends in the RRH's
/// site index, and the eAxC id in the layer, which is the RU port.
fn frame(block: &BlockFloat, bits: u32, place: &Place) -> Result<Vec<u8>, Invalid> {
    const BLOCK_FLOATING_POINT: u8 = 1;
    // O-RAN takes a mantissa as a fraction of 2^(bits − 1), where ours is an integer.
    let on_the_wire = BlockFloat { exponent: (block.exponent + bits - 1).min(15), ..block.clone() };
    let mut extension =
        [vec![1, 0, (bits as u8 % 16) << 4 | BLOCK_FLOATING_POINT], on_the_wire.to_bytes(bits)].concat();
    extension.resize(extension.len().next_multiple_of(4), 0);
    extension[1] = extension_words(block.site, block.mantissas.len(), bits)?;

    // The eAxC id, then the sequence id of a message in one fragment.
    let ids = [(place.layer as u16).to_be_bytes(), [place.sequence, 0x80]].concat();
    let payload = [&ids[..], &place.header(), &place.section(), &extension].concat();
    let ethernet = [&[2, 0, 0, 1][..], &(block.site as u16).to_be_bytes(), &[2, 0, 0, 0, 0, 0], &[0xAE, 0xFE]].concat();
    // eCPRI revision 1, a real-time control message.
    let mut frame = [&ethernet[..], &[0x10, 2], &(payload.len() as u16).to_be_bytes(), &payload].concat();
    frame.resize(frame.len().max(SHORTEST_FRAME), 0);
    Ok(frame)
}

/// The length of an extension 1 in words of 4 bytes: its header, the exponent, and I and Q per antenna.
fn extension_words(site: usize, antennas: usize, bits: u32) -> Result<u8, Invalid> {
    u8::try_from(1 + (2 * antennas * bits as usize).div_ceil(32)).map_err(|_| {
        let expected = "weights that fit the 1,020 bytes of a section extension";
        Invalid::field(format_args!("site {site}"), format_args!("{antennas} antennas at {bits} bits"), expected)
    })
}

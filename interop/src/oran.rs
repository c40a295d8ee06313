//! Quantised weights as O-RAN 7.2x control-plane frames, in a pcap file.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use hcran_common::network::{Network, SiteKind, Timeline};
use hcran_common::quantise::{self, BITS, BlockFloat};
use hcran_common::{Invalid, Settings};
use hcran_files::Outcome;
use pcap_file::pcap::{PcapPacket, PcapWriter};

/// Without its checksum.
const SHORTEST_FRAME: usize = 60;
const SUBCARRIERS_PER_BLOCK: usize = 12;
/// A beam id has 15 bits, and 0 means no beamforming.
const BEAM_IDS: usize = (1 << 15) - 1;
/// A section begins at one of 1,024 resource blocks, and spans up to 255.
const RESOURCE_BLOCKS: usize = 1 << 10;
const SECTION_BLOCKS: usize = 255;
/// What the headers leave for the bundles of 1,500 bytes.
const BUNDLE_BYTES: usize = 1_464;

/// One Ethernet frame per slot, RRH, stream, and subcarrier or run of bundles, each with its time.
pub struct Capture(Vec<(Duration, Vec<u8>)>);

impl Capture {
    /// One set of `blocks`, which were quantised to `bits`.
    pub fn new(blocks: &[BlockFloat], bits: u32) -> Result<Self, Invalid> {
        let users = blocks.iter().map(|block| block.user.saturating_add(1)).max().unwrap_or(0);
        Self::of_designs([blocks].into_iter(), users, bits, &Timeline::default(), 1)
    }

    /// Refuses a network whose weights do not fit into frames, at `bits` or else at 16.
    #[doc(hidden)]
    pub fn check(network: &Network, bits: Option<u32>, settings: &Settings) -> Result<(), Invalid> {
        let (subcarriers, bundle) = (network.timeline().subcarriers, settings.bundle as usize);
        if settings.replan_every.is_some() {
            return Err(Invalid::new(
                "a capture gives each RRH the same layers in every slot, and ‹replan_every› changes them",
            ));
        }
        if bundle > 1 {
            Invalid::unless_within("subcarriers, each a resource block", subcarriers, 1..=RESOURCE_BLOCKS)?;
            Invalid::unless_within("‹bundle›", bundle.min(subcarriers), 1..=SECTION_BLOCKS)?;
        }
        let is_serving_rrh = |&k: &usize| network.sites()[k].kind == SiteKind::Rrh && !network.served_by(k).is_empty();
        (0..network.sites().len()).filter(is_serving_rrh).try_for_each(|k| {
            extension_words(k, network.sites()[k].antennas, bits.unwrap_or(*BITS.end()))?;
            let beams = network.served_by(k).len() * subcarriers.div_ceil(bundle.max(1));
            Invalid::unless_within(
                format_args!("site {k}: users × subcarriers or bundles, each with a beam id"),
                beams,
                0..=BEAM_IDS,
            )
        })
    }

    /// The weights of a result of `network`, in every slot that it has kept. Exact ones are quantised to 16 bits.
    pub fn of(outcome: &Outcome, network: &Network) -> Result<Self, Invalid> {
        let (method, bundle) = (outcome.method(), outcome.method().bundle as usize);
        Self::check(network, outcome.quantisation.map(|quantisation| quantisation.bits), &method)?;
        let (last, widest, users) = ([outcome.beams()], *BITS.end(), network.users().len());
        let designs = if outcome.slot_beams.is_empty() { &last } else { &outcome.slot_beams[..] };
        if let Some(quantisation) = outcome.quantisation {
            let blocks = outcome.quantised_weights.chunks((outcome.quantised_weights.len() / designs.len()).max(1));
            return Self::of_designs(blocks, users, quantisation.bits, network.timeline(), bundle);
        }
        let blocks = designs
            .iter()
            .map(|beams| quantise::streams(network, &method, &mut network.split_streams(beams.clone()), widest));
        Self::of_designs(
            blocks.collect::<Result<Vec<_>, _>>()?.iter().map(Vec::as_slice),
            users,
            widest,
            network.timeline(),
            bundle,
        )
    }

    /// `designs` run subcarrier after subcarrier, and slot after slot.
    fn of_designs<'a>(
        designs: impl Iterator<Item = &'a [BlockFloat]>,
        users: usize,
        bits: u32,
        timeline: &Timeline,
        bundle: usize,
    ) -> Result<Self, Invalid> {
        Invalid::unless_within("‹weight_bits›", bits, BITS)?;
        let (subcarriers, designs) = (timeline.subcarriers, Vec::from_iter(designs));
        let bundle = bundle.clamp(1, subcarriers);
        let sets = subcarriers.div_ceil(bundle);
        let widest = designs.iter().copied().flatten().map(|block| block.mantissas.len()).max().unwrap_or(0);
        let fitting = BUNDLE_BYTES / (3 + (2 * widest * bits as usize).div_ceil(8));
        let per_frame = if bundle == 1 { 1 } else { fitting.min(SECTION_BLOCKS / bundle).max(1) };
        let (mut frames, mut sequences) = (Vec::<(Duration, Vec<u8>)>::new(), HashMap::new());
        // A beam id names one set of weights at an RRH. It tells the user too, where there are enough of them for that.
        let tells_user = (designs.len().div_ceil(subcarriers) * sets).saturating_mul(users) <= BEAM_IDS;
        let mut sent = HashMap::new();
        for (slot, of_slot) in designs.chunks(subcarriers).enumerate() {
            for (first, span) in (0..).step_by(per_frame * bundle).zip(of_slot.chunks(per_frame * bundle)) {
                let layers = span[0].chunk_by(|a, b| a.site == b.site).flat_map(|of_site| 0..of_site.len());
                for (link, layer) in layers.enumerate() {
                    let (site, user) = (span[0][link].site, span[0][link].user);
                    let mut named = Vec::new();
                    for (set, blocks) in (slot * sets + first / bundle..).zip(span.iter().step_by(bundle)) {
                        let earlier: &mut usize = sent.entry(site).or_default();
                        let beam_id = 1 + if tells_user { set * users + user } else { *earlier % BEAM_IDS };
                        named.extend(blocks.get(link).map(|block| (beam_id, block)));
                        *earlier += 1;
                    }
                    let (band, extension) = match bundle {
                        1 if subcarriers == 1 => (Band::Whole, extension_1(named[0].1, bits)?),
                        1 => (Band::Subcarrier(first), extension_1(named[0].1, bits)?),
                        _ => (Band::Blocks(first, span.len()), extension_11(&named, bundle, bits)),
                    };
                    let (start, sequence) =
                        (timeline.slot() * slot as u32, sequences.entry((site, layer)).or_insert(0));
                    let place = Place {
                        start,
                        slot: timeline.slot(),
                        band,
                        site,
                        layer,
                        sequence: *sequence,
                        beam_id: named[0].0,
                    };
                    *sequence = sequence.wrapping_add(1);
                    let time = frames.last().map_or(start, |(last, _)| start.max(*last + Duration::from_micros(1)));
                    frames.push((time, place.frame(&extension)));
                }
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

/// What a section covers.
enum Band {
    Whole,
    /// One resource element of one block.
    Subcarrier(usize),
    /// The first resource block and their count. In bundles, each subcarrier stands for a block.
    Blocks(usize, usize),
}

/// Where one stream's weights at one RRH belong.
struct Place {
    /// Of its slot, and that slot's length.
    start: Duration,
    slot: Duration,
    band: Band,
    site: usize,
    /// The stream's number among the RRH's.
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

    /// The first subcarrier as the section id; the band; 14 symbols; an extension follows.
    fn section(&self) -> [u8; 8] {
        let (id, first_block, blocks, elements) = match self.band {
            Band::Subcarrier(n) => (n, n / SUBCARRIERS_PER_BLOCK, 1, 0x800 >> (n % SUBCARRIERS_PER_BLOCK)),
            Band::Blocks(first, count) => (first, first, count, 0xFFF),
            Band::Whole => (0, 0, 0, 0xFFF),
        };
        let fields = [(id, 52), (first_block, 40), (blocks, 32), (elements, 20), (14, 16), (1, 15), (self.beam_id, 0)];
        fields.into_iter().fold(0, |section, (value, shift)| section | (value as u64) << shift).to_be_bytes()
    }

    /// Ethernet, eCPRI, a section type 1 header, one section and its `extension`. The destination address ends in the
    /// RRH's site index, and the eAxC id in the layer, which is the RU port.
    fn frame(&self, extension: &[u8]) -> Vec<u8> {
        // The eAxC id, then the sequence id of a message in one fragment.
        let ids = [(self.layer as u16).to_be_bytes(), [self.sequence, 0x80]].concat();
        let payload = [&ids[..], &self.header(), &self.section(), extension].concat();
        let ethernet =
            [&[2, 0, 0, 1][..], &(self.site as u16).to_be_bytes(), &[2, 0, 0, 0, 0, 0], &[0xAE, 0xFE]].concat();
        // eCPRI revision 1, a real-time control message.
        let mut frame = [&ethernet[..], &[0x10, 2], &(payload.len() as u16).to_be_bytes(), &payload].concat();
        frame.resize(frame.len().max(SHORTEST_FRAME), 0);
        frame
    }
}

/// The weights' width, and block floating point as the method.
fn compression(bits: u32) -> u8 {
    (bits as u8 % 16) << 4 | 1
}

/// The exponent, then I and Q. O-RAN takes a mantissa as a fraction of 2^(bits − 1), where ours is an integer.
fn on_the_wire(block: &BlockFloat, bits: u32) -> Vec<u8> {
    BlockFloat { exponent: (block.exponent + bits - 1).min(15), ..block.clone() }.to_bytes(bits)
}

/// One set of weights for the whole section.
fn extension_1(block: &BlockFloat, bits: u32) -> Result<Vec<u8>, Invalid> {
    let words = extension_words(block.site, block.mantissas.len(), bits)?;
    let mut extension = [vec![1, words, compression(bits)], on_the_wire(block, bits)].concat();
    extension.resize(4 * usize::from(words), 0);
    Ok(extension)
}

/// A set of weights for each `bundle` resource blocks, with its beam id after its exponent.
fn extension_11(sets: &[(usize, &BlockFloat)], bundle: usize, bits: u32) -> Vec<u8> {
    let mut extension = vec![11, 0, 0, 0, bundle as u8, compression(bits)];
    for &(beam_id, block) in sets {
        let mut set = on_the_wire(block, bits);
        set.splice(1..1, (beam_id as u16).to_be_bytes());
        extension.extend(set);
    }
    let words = extension.len().div_ceil(4);
    extension.resize(4 * words, 0);
    extension[1..3].copy_from_slice(&(words as u16).to_be_bytes());
    extension
}

/// The length of an extension 1 in words of 4 bytes: its header, the exponent, and I and Q per antenna.
fn extension_words(site: usize, antennas: usize, bits: u32) -> Result<u8, Invalid> {
    u8::try_from(1 + (2 * antennas * bits as usize).div_ceil(32)).map_err(|_| {
        let expected = "weights that fit the 1,020 bytes of a section extension";
        Invalid::field(format_args!("site {site}"), format_args!("{antennas} antennas at {bits} bits"), expected)
    })
}

//! Quantised weights as O-RAN 7.2x control-plane frames, in a pcap file.

use std::io;
use std::time::Duration;

use hcran_common::Invalid;
use hcran_common::quantise::{BITS, BlockFloat};
use pcap_file::pcap::{PcapPacket, PcapWriter};

/// One Ethernet frame per RRH and user.
pub struct Capture(Vec<Vec<u8>>);

impl Capture {
    /// `blocks` were quantised to `bits`.
    pub fn new(blocks: &[BlockFloat], bits: u32) -> Result<Self, Invalid> {
        Invalid::unless_within("‹weight_bits›", bits, BITS)?;
        let frames = blocks.chunk_by(|a, b| a.site == b.site).flat_map(|of_site| of_site.iter().enumerate());
        frames.map(|(sequence, block)| frame(block, bits, sequence)).collect::<Result<_, _>>().map(Self)
    }

    /// The frames are a microsecond apart from time 0, so the same weights give the same file.
    pub fn write(&self, out: &mut dyn io::Write) -> io::Result<()> {
        let mut writer = PcapWriter::new(out).map_err(io::Error::other)?;
        for (micros, frame) in (0..).zip(&self.0) {
            let packet = PcapPacket::new(Duration::from_micros(micros), frame.len() as u32, frame.as_slice())
                .map_err(io::Error::other)?;
            writer.write_packet(&packet).map_err(io::Error::other)?;
        }
        Ok(())
    }
}

/// Ethernet, eCPRI, a section type 1 header, one section and its extension 1. The RRH's site index is both the end of
/// the destination address and the eAxC id. The beam id is the user's index plus 1, since 0 means no beamforming.
fn frame(block: &BlockFloat, bits: u32, sequence: usize) -> Result<Vec<u8>, Invalid> {
    const BLOCK_FLOATING_POINT: u8 = 1;
    let mut extension = [vec![1, 0, (bits as u8 % 16) << 4 | BLOCK_FLOATING_POINT], block.to_bytes(bits)].concat();
    extension.resize(extension.len().next_multiple_of(4), 0);
    extension[1] = u8::try_from(extension.len() / 4).map_err(|_| {
        let found = format_args!("{} antennas at {bits} bits", block.mantissas.len());
        Invalid::field(
            format_args!("site {}", block.site),
            found,
            "weights that fit the 1,020 bytes of a section extension",
        )
    })?;

    // Downlink, payload version 1; frame, subframe, slot and symbol 0; one section, of type 1; no compression header.
    let header = [0x90, 0, 0, 0, 1, 1, 0, 0];
    // The section id; every resource block and element; 14 symbols; an extension follows; the beam id.
    let section = (sequence as u64 & 0xFFF) << 52 | 0xFFF << 20 | 14 << 16 | 1 << 15 | (block.user as u64 + 1);
    let site = (block.site as u16).to_be_bytes();
    // The eAxC id, then the sequence id of a message in one fragment.
    let payload = [&site[..], &[sequence as u8, 0x80], &header, &section.to_be_bytes(), &extension].concat();
    let ethernet = [&[2, 0, 0, 1][..], &site, &[2, 0, 0, 0, 0, 0], &[0xAE, 0xFE]].concat();
    // eCPRI revision 1, a real-time control message.
    Ok([&ethernet[..], &[0x10, 2], &(payload.len() as u16).to_be_bytes(), &payload].concat())
}

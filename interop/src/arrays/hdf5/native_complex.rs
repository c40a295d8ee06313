//! HDF5 2.0's complex type, which no reader in pure Rust knows.
//!
//! On its way from the disk, the description of such a type is rewritten as that of an opaque type of the same size,
//! whose tag gives the byte order.

use hdf5_reader::checksum::jenkins_lookup3;
use hdf5_reader::error::Result;
use hdf5_reader::{FileStorage, Storage, StorageBuffer};

/// A longer read is data, and not a header.
const LONGEST_HEADER: usize = 1 << 17;
const TAGS: [&str; 2] = ["complex<", "complex>"];

pub(super) struct Disguise(pub FileStorage);

/// The byte order of an opaque type with this `tag`, if it stands for a complex one.
pub(super) fn is_big_endian(tag: &str) -> Option<bool> {
    TAGS.iter().position(|known| *known == tag).map(|order| order == 1)
}

/// Class 11 in version 5, with real and imaginary parts that are floats of half its size. Numbers do not match these
/// 13 fixed bytes by chance.
fn is_complex_type(bytes: &[u8]) -> bool {
    matches!(*bytes, [0x5B, 1, 0, 0, size @ (8 | 16), 0, 0, 0, class, _, _, 0, half, 0, 0, 0] if class & 0xF == 1 && half == size / 2)
}

impl Storage for Disguise {
    fn len(&self) -> u64 {
        self.0.len()
    }

    fn read_range(&self, offset: u64, length: usize) -> Result<StorageBuffer> {
        let read = self.0.read_range(offset, length)?;
        let found = (length <= LONGEST_HEADER).then(|| read.as_ref().windows(16).position(is_complex_type)).flatten();
        let Some(at) = found else { return Ok(read) };
        let checksum = |bytes: &[u8]| jenkins_lookup3(&bytes[..length - 4]).to_le_bytes();
        let mut bytes = read.as_ref().to_vec();
        let (has_checksum, tag) = (bytes.ends_with(&checksum(&bytes)), TAGS[usize::from(bytes[at + 9] & 1)]);
        // Class 5 in version 1, with a tag of 8 bytes.
        bytes[at..at + 2].copy_from_slice(&[0x15, 8]);
        bytes[at + 8..at + 16].copy_from_slice(tag.as_bytes());
        if has_checksum {
            let renewed = checksum(&bytes);
            bytes[length - 4..].copy_from_slice(&renewed);
        }
        Ok(StorageBuffer::from_vec(bytes))
    }
}

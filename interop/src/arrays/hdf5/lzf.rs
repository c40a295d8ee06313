//! h5py's own compression.

use hdf5_reader::error::{Error, Result};

pub(super) const FILTER: u16 = 32_000;

/// Unpacks one chunk, whose size is the third of the filter's `parameters`.
pub(super) fn unpack(packed: &[u8], parameters: &[u32]) -> Result<Vec<u8>> {
    let most = parameters.get(2).map_or(super::MOST_BYTES, |&bytes| super::MOST_BYTES.min(bytes as usize + 4));
    runs(packed, most).ok_or_else(|| Error::InvalidData("an LZF chunk does not unpack".to_owned()))
}

/// Each run is up to 32 bytes as they are, or a length and a distance at which to copy earlier ones.
fn runs(mut packed: &[u8], most: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    while let Some(control) = packed.split_off_first().map(|&byte| usize::from(byte)) {
        if control < 32 {
            bytes.extend_from_slice(packed.split_off(..=control)?);
        } else {
            let extra = if control >> 5 == 7 { *packed.split_off_first()? } else { 0 };
            let distance = ((control & 31) << 8 | usize::from(*packed.split_off_first()?)) + 1;
            let first = bytes.len().checked_sub(distance)?;
            (first..first + (control >> 5) + usize::from(extra) + 2).for_each(|source| bytes.push(bytes[source]));
        }
        if bytes.len() > most {
            return None;
        }
    }
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_may_overlap_its_own_output_but_not_start_before_it() {
        assert_eq!(runs(&[1, b'a', b'b', 3 << 5, 1, 0, b'c'], 8).as_deref(), Some(&b"abababac"[..]));
        assert_eq!(runs(&[0, b'a', 3 << 5, 1], 8), None);
        assert_eq!(runs(&[0, b'a', 7 << 5, 255, 0], 8), None);
    }
}

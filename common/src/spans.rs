//! Lists that lie one after another in one vector.

use std::ops::Range;

/// The ranges of lists of these `lengths`, laid end to end from 0.
pub(crate) fn consecutive(lengths: impl Iterator<Item = usize>) -> impl Iterator<Item = Range<usize>> {
    lengths.scan(0, |end, length| Some(std::mem::replace(end, *end + length)..*end))
}

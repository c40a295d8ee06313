//! Lists that lie one after another in one vector.

use std::ops::Range;

/// The ranges of lists of these `lengths`, laid end to end from 0.
pub(crate) fn consecutive(lengths: impl Iterator<Item = usize>) -> impl Iterator<Item = Range<usize>> {
    lengths.scan(0, |end, length| Some(std::mem::replace(end, *end + length)..*end))
}

/// The `lists` one after another. The first that has anything is not copied.
pub(crate) fn joined<T>(lists: impl Iterator<Item = Vec<T>>) -> Vec<T> {
    lists.fold(Vec::new(), |mut all, mut list| {
        if all.is_empty() {
            return list;
        }
        all.append(&mut list);
        all
    })
}

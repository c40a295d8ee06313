//! The ledgers of all processes as one table.

use std::collections::BTreeMap;

use hcran_files::Traffic;
use hcran_proto::{Kind, v1};

/// Adds up the two ends' rows, in the order of the protocol.
pub(crate) fn join(rows: Vec<v1::Tally>) -> Vec<Traffic> {
    let mut table = BTreeMap::new();
    for row in rows {
        let place = Kind::NAMES.iter().position(|&name| name == row.kind);
        // Shorter names first puts mbs-2 before mbs-10.
        let key = (place, row.from.len(), row.from.clone(), row.to.len(), row.to.clone());
        let sum: &mut Traffic = table.entry(key).or_default();
        (sum.link, sum.kind, sum.from, sum.to) = (row.link, row.kind, row.from, row.to);
        sum.count = sum.count.saturating_add(row.count);
        sum.bytes = sum.bytes.saturating_add(row.bytes);
        sum.retries = sum.retries.saturating_add(row.retries);
        sum.retry_bytes = sum.retry_bytes.saturating_add(row.retry_bytes);
        if row.received > 0 {
            (sum.received, sum.received_bytes) = (Some(row.received), Some(row.received_bytes));
        }
    }
    table.into_values().collect()
}

//! Released names that have a better one now.

#[deprecated(note = "renamed to `PeerMessage`")]
#[doc(hidden)]
pub use crate::rounds::PeerMessage as Signal;

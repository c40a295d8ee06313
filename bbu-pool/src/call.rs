//! Whether an RRH is there to take its weights.

use std::sync::{Arc, Weak};

/// An RRH's calls for its weights. The server drops one whose connection breaks.
#[derive(Clone, Default)]
pub(crate) struct Calls(Option<Weak<()>>);

impl Calls {
    /// Notes a call, which is open while the result lives.
    pub fn open(&mut self) -> Arc<()> {
        let call = self.0.as_ref().and_then(Weak::upgrade).unwrap_or_default();
        self.0 = Some(Arc::downgrade(&call));
        call
    }

    /// Whether it has called, and waits no longer.
    pub fn has_hung_up(&self) -> bool {
        self.0.as_ref().is_some_and(|call| call.strong_count() == 0)
    }
}

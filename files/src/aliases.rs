//! Released names that have a better one now.

use std::path::Path;

use hcran_common::Invalid;

use crate::drop::{self, NETWORK};
use crate::{Input, NetworkFile, Overrides, Schedulable, text};

impl Input {
    #[deprecated(note = "use `NetworkFile::read`")]
    #[doc(hidden)]
    pub fn load_network(path: &Path, overrides: &Overrides) -> Result<Option<NetworkFile>, Invalid> {
        // A pipe can be read only once.
        if !path.is_file() || text::parse_file(path, |text| drop::open(text, &[NETWORK]).map(|_| ())).is_err() {
            return Ok(None);
        }
        Ok(match Schedulable::load(Some(path), overrides, None)? {
            Schedulable::Part(file) => Some(file),
            Schedulable::Whole(_) => None,
        })
    }
}

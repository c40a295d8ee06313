//! The code generated from `proto/hcran/v2`, with checked conversions. The package grows, so none of this is public.

mod calls;
mod errors;
mod features;
mod parties;
mod plans;
mod rounds;
mod settings;
mod signals;

pub use calls::Numbered;
pub use errors::standard;
pub use generated::*;
pub use plans::{pack_gains, unpack_gains};
pub use signals::{Content, Letter};

#[allow(missing_docs, clippy::large_enum_variant)]
mod generated {
    include!("../generated/hcran.v2.rs");
}

//! Between hcran and other tools: channels and gains in, weights out.

pub mod arrays;
pub mod export;
pub mod import;
pub mod oran;
pub mod weights;

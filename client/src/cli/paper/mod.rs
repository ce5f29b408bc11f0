//! The commands about the paper's scheme.

pub mod audit;
mod eavesdropper;
pub mod params;

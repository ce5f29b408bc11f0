//! Thin wrappers of other libraries' primitives.

pub mod cipher;
pub mod hybrid;

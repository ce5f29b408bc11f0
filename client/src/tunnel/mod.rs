//! The client's long-lived work: tunnels, and the rotation of keys.

mod advice;
pub mod context;
pub mod expiry;
pub mod forward;
pub mod key_sink;
pub mod pipe;
pub mod pool;
pub mod publish;
mod resume;
pub mod rotate;
pub mod stdio;
mod stock;
#[cfg(test)]
mod tests;

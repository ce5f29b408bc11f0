//! The client's long-lived work: tunnels, and the rotation of keys.

pub mod context;
pub mod forward;
pub mod pipe;
mod pool;
pub mod publish;
pub mod rotate;
mod stdio;
#[cfg(test)]
mod tests;
mod warm;

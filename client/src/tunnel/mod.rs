//! The client's long-lived work: tunnels, and the rotation of keys.

pub mod context;
pub mod forward;
pub mod pipe;
mod pool;
pub mod publish;
mod resume;
pub mod rotate;
mod stdio;
mod stock;
#[cfg(test)]
mod tests;

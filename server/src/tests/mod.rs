//! Tests that need the crate's insides.

mod clients;
mod fleet;
mod slots;
mod timers;
mod turns;

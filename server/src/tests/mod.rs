//! Tests that need the crate's insides.

mod clients;
mod slots;
mod timers;
mod turns;

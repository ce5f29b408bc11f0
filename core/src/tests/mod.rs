//! Tests that need the crate's insides.

mod attacks;
mod dense;
mod paper;
mod scheme;
mod vectors;

use rand::{SeedableRng, rngs::StdRng};

fn seeded(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

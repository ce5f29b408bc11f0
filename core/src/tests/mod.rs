//! Tests that need the crate's insides.

mod dense;
mod scheme;
mod vectors;

use rand::{SeedableRng, rngs::StdRng};

fn seeded(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

use std::ops::Deref;

use rand::{Rng, RngExt};

use crate::bits;

/// σ: the triple of rows that each column of G₁ fills. It wipes itself on drop.
#[derive(PartialEq)]
pub(crate) struct Permutation(pub Vec<u16>);

impl Permutation {
    /// Fisher–Yates on draws made in bulk, which spares the division in each step of `rand`'s.
    pub fn random(len: usize, rng: &mut (impl Rng + ?Sized)) -> Self {
        let mut order = vec![0; len];
        rng.fill(&mut order[..]);
        for last in 0..len {
            // Until its turn, a place holds the draw for that turn.
            let mut draw = order[last];
            let pick = loop {
                match pick_below(last as u32 + 1, draw) {
                    Some(pick) => break pick,
                    None => draw = rng.random(),
                }
            };
            order[last] = order[pick];
            order[pick] = last as u16;
        }
        Self(order)
    }
}

impl Deref for Permutation {
    type Target = [u16];

    fn deref(&self) -> &[u16] {
        &self.0
    }
}

impl Drop for Permutation {
    fn drop(&mut self) {
        bits::wipe(&mut self.0);
    }
}

/// Scales `draw` to `0..bound`, or refuses it where it would favour a pick (Lemire's method).
#[inline]
pub(crate) fn pick_below(bound: u32, draw: u16) -> Option<usize> {
    let scaled = u32::from(draw) * bound;
    let remainder = scaled & 0xffff;
    (remainder >= bound || remainder >= 0x1_0000 % bound).then_some((scaled >> 16) as usize)
}

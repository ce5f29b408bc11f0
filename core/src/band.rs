//! Reading the rows of a matrix that is held by columns.

use crate::bits;

/// Up to 16 columns, transposed so that each row is one 16-bit lane of a word.
pub(crate) struct RowBand(Vec<u64>);

impl RowBand {
    /// Takes the first 16 of `columns`, each `stride` words long.
    pub fn new<'a>(columns: impl Iterator<Item = &'a [u64]>, stride: usize) -> Self {
        let mut words = bits::zeroed(16 * stride);
        let blocks = words.as_chunks_mut::<16>().0;
        for (index, column) in columns.take(16).enumerate() {
            blocks.iter_mut().zip(column).for_each(|(block, word)| block[index] = *word);
        }
        // Four 16×16 blocks at once, one in each lane, by swapping ever smaller corners.
        for block in blocks {
            swap_corners::<8>(block, 0x00ff_00ff_00ff_00ff);
            swap_corners::<4>(block, 0x0f0f_0f0f_0f0f_0f0f);
            swap_corners::<2>(block, 0x3333_3333_3333_3333);
            swap_corners::<1>(block, 0x5555_5555_5555_5555);
        }
        Self(words)
    }

    #[inline]
    pub fn row(&self, index: usize) -> u16 {
        (self.0[index / 64 * 16 + index % 16] >> (index & 48)) as u16
    }
}

impl Drop for RowBand {
    fn drop(&mut self) {
        bits::wipe(&mut self.0);
    }
}

#[inline(always)]
fn swap_corners<const SIZE: usize>(block: &mut [u64; 16], mask: u64) {
    for pair in block.chunks_exact_mut(2 * SIZE) {
        let (lows, highs) = pair.split_at_mut(SIZE);
        for (low, high) in lows.iter_mut().zip(highs) {
            let difference = (*low >> SIZE ^ *high) & mask;
            *low ^= difference << SIZE;
            *high ^= difference;
        }
    }
}

//! Matrices over GF(2), held as packed columns.

use std::slice::{ChunksExact, ChunksExactMut};

use rand::Rng;

use crate::{Error, bits, echelon::Echelon};

/// A matrix of at least one row, which wipes itself on drop.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct BitMatrix {
    height: usize,
    width: usize,
    words: Vec<u64>,
}

impl BitMatrix {
    pub fn zeros(height: usize, width: usize) -> Self {
        Self { height, width, words: vec![0; bits::words_for(height) * width] }
    }

    pub fn random(height: usize, width: usize, rng: &mut (impl Rng + ?Sized)) -> Self {
        let mut matrix = Self::zeros(height, width);
        for column in matrix.columns_mut() {
            bits::randomize(column, height, rng);
        }
        matrix
    }

    /// Draws X uniformly among the matrices for which X + `self` has independent columns.
    ///
    /// A column that spoils the rank is drawn again. Each has the same number of good values
    /// whatever came before it, so this is as uniform as drawing all of X again.
    pub fn random_complement(&self, rng: &mut (impl Rng + ?Sized)) -> Self {
        let mut drawn = Self::zeros(self.height, self.width);
        let mut span = Echelon::new(self.height, 0, self.width);
        for (column, offset) in drawn.columns_mut().zip(self.columns()) {
            loop {
                bits::randomize(column, self.height, rng);
                let candidate = span.candidate();
                bits::add(candidate, column);
                bits::add(candidate, offset);
                if span.insert() {
                    break;
                }
            }
        }
        drawn
    }

    /// Draws uniformly among the matrices with independent columns.
    pub fn random_full_rank(height: usize, width: usize, rng: &mut (impl Rng + ?Sized)) -> Self {
        Self::zeros(height, width).random_complement(rng)
    }

    pub fn from_bytes(height: usize, width: usize, bytes: &[u8]) -> Result<Self, Error> {
        let column_bytes = height.div_ceil(8);
        bits::check_length(column_bytes * width, bytes)?;
        let mut matrix = Self::zeros(height, width);
        for (column, bytes) in matrix.columns_mut().zip(bytes.chunks_exact(column_bytes)) {
            bits::unpack(bytes, height, column)?;
        }
        Ok(matrix)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let column_bytes = self.height.div_ceil(8);
        let mut bytes = vec![0; column_bytes * self.width];
        for (column, bytes) in self.columns().zip(bytes.chunks_exact_mut(column_bytes)) {
            bits::pack(column, bytes);
        }
        bytes
    }

    pub fn column(&self, index: usize) -> &[u64] {
        &self.words[index * self.stride()..][..self.stride()]
    }

    pub fn column_mut(&mut self, index: usize) -> &mut [u64] {
        let stride = self.stride();
        &mut self.words[index * stride..][..stride]
    }

    pub fn columns(&self) -> ChunksExact<'_, u64> {
        self.words.chunks_exact(self.stride())
    }

    pub fn columns_mut(&mut self) -> ChunksExactMut<'_, u64> {
        let stride = self.stride();
        self.words.chunks_exact_mut(stride)
    }

    pub fn add(&mut self, other: &Self) {
        bits::add(&mut self.words, &other.words);
    }

    /// Adds `self`·`vector` to `sum`.
    pub fn add_product(&self, vector: &[u64], sum: &mut [u64]) {
        bits::ones(vector).for_each(|index| bits::add(sum, self.column(index)));
    }

    /// `self`·`other`.
    pub fn times(&self, other: &Self) -> Self {
        let mut product = Self::zeros(self.height, other.width);
        for (sum, vector) in product.columns_mut().zip(other.columns()) {
            self.add_product(vector, sum);
        }
        product
    }

    /// `self`ᵀ·`other`.
    pub fn transpose_times(&self, other: &Self) -> Self {
        let mut product = Self::zeros(self.width, other.width);
        for (column, right) in product.columns_mut().zip(other.columns()) {
            for (row, left) in self.columns().enumerate() {
                column[row / 64] |= u64::from(bits::dot(left, right)) << (row % 64);
            }
        }
        product
    }

    /// The inverse of a square matrix, if it has one.
    pub fn inverse(&self) -> Option<Self> {
        let size = self.height;
        let (mut reduced, mut inverse) = (self.clone(), Self::zeros(size, size));
        for index in 0..size {
            bits::flip(inverse.column_mut(index), index);
        }
        // The column operations that turn `self` into I turn I into the inverse.
        for pivot in 0..size {
            let source = (pivot..size).find(|&index| bits::get(reduced.column(index), pivot))?;
            let stride = self.stride();
            for word in 0..stride {
                reduced.words.swap(pivot * stride + word, source * stride + word);
                inverse.words.swap(pivot * stride + word, source * stride + word);
            }
            for index in (0..size).filter(|&index| index != pivot) {
                let select = u64::from(bits::get(reduced.column(index), pivot)).wrapping_neg();
                for word in 0..stride {
                    let (from, to) = (pivot * stride + word, index * stride + word);
                    reduced.words[to] ^= reduced.words[from] & select;
                    inverse.words[to] ^= inverse.words[from] & select;
                }
            }
        }
        Some(inverse)
    }

    pub fn transpose(&self) -> Self {
        let mut transposed = Self::zeros(self.width, self.height);
        for first in (0..self.width).step_by(16) {
            for (column, band) in transposed.columns_mut().zip(self.row_band(first)) {
                column[first / 64] |= u64::from(band) << (first % 64);
            }
        }
        transposed
    }

    /// Each row's bits in the 16 columns from `first`, with zeros beyond the matrix.
    pub fn row_band(&self, first: usize) -> Vec<u16> {
        let mut rows = vec![0; 64 * self.stride()];
        for (word, rows) in rows.as_chunks_mut::<64>().0.iter_mut().enumerate() {
            let mut block = [0; 16];
            for (slot, index) in block.iter_mut().zip(first..self.width) {
                *slot = self.words[index * self.stride() + word];
            }
            transpose_lanes(&mut block);
            for (lane, rows) in rows.as_chunks_mut::<16>().0.iter_mut().enumerate() {
                *rows = block.map(|word| (word >> (16 * lane)) as u16);
            }
        }
        rows
    }

    /// Sets column `count` + i to the sum of columns `count` and i, for each i from 1 below `count`.
    pub fn extend_sums(&mut self, count: usize) {
        let stride = self.stride();
        let (known, rest) = self.words.split_at_mut((count + 1) * stride);
        let (earlier, newest) = known[stride..].split_at((count - 1) * stride);
        for (sum, earlier) in rest.chunks_exact_mut(stride).zip(earlier.chunks_exact(stride)) {
            for ((sum, earlier), newest) in sum.iter_mut().zip(earlier).zip(newest) {
                *sum = earlier ^ newest;
            }
        }
    }

    /// The words in a column.
    fn stride(&self) -> usize {
        bits::words_for(self.height)
    }
}

impl Drop for BitMatrix {
    fn drop(&mut self) {
        bits::wipe(&mut self.words);
    }
}

/// Transposes four 16×16 blocks at once, one in each 16-bit lane, by swapping ever smaller corners.
fn transpose_lanes(block: &mut [u64; 16]) {
    fn swap_corners<const SIZE: usize>(block: &mut [u64; 16], mask: u64) {
        for low in (0..16).filter(|index| index & SIZE == 0) {
            let difference = (block[low] >> SIZE ^ block[low + SIZE]) & mask;
            block[low] ^= difference << SIZE;
            block[low + SIZE] ^= difference;
        }
    }
    swap_corners::<8>(block, 0x00ff_00ff_00ff_00ff);
    swap_corners::<4>(block, 0x0f0f_0f0f_0f0f_0f0f);
    swap_corners::<2>(block, 0x3333_3333_3333_3333);
    swap_corners::<1>(block, 0x5555_5555_5555_5555);
}

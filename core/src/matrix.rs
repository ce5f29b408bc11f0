//! Matrices over GF(2), held as packed columns.

use std::ops::Range;
use std::slice::{ChunksExact, ChunksExactMut};

use rand::{Rng, RngExt};

use crate::echelon::{Echelon, WordSpan};
use crate::{band::RowBand, bits, error::Error};

/// A matrix of at least one row, which wipes itself on drop.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct BitMatrix {
    height: usize,
    width: usize,
    words: Vec<u64>,
}

impl BitMatrix {
    pub fn zeros(height: usize, width: usize) -> Self {
        Self { height, width, words: bits::zeroed(bits::words_for(height) * width) }
    }

    pub fn random(height: usize, width: usize, rng: &mut (impl Rng + ?Sized)) -> Self {
        let mut matrix = Self::zeros(height, width);
        rng.fill(&mut matrix.words[..]);
        matrix.columns_mut().for_each(|column| bits::clear_padding(column, height));
        matrix
    }

    /// Draws X uniformly among the matrices for which X + `self` has independent columns.
    ///
    /// A short column that spoils the rank is drawn again. Each has the same number of good values
    /// whatever came before it, so this is as uniform as drawing all of X again.
    pub fn random_complement(&self, rng: &mut (impl Rng + ?Sized)) -> Self {
        if self.stride() == 1 {
            let mut drawn = Self::zeros(self.height, self.width);
            let mut span = WordSpan::new();
            for (column, offset) in drawn.columns_mut().zip(&self.words) {
                bits::randomize(column, self.height, rng);
                while !span.insert(column[0] ^ offset) {
                    bits::randomize(column, self.height, rng);
                }
            }
            return drawn;
        }
        loop {
            let drawn = Self::random(self.height, self.width, rng);
            let mut sum = self.clone();
            sum.add(&drawn);
            if sum.has_independent_columns() {
                return drawn;
            }
        }
    }

    pub fn has_independent_columns(&self) -> bool {
        // The first 64 rows nearly always settle it.
        let (mut top, mut whole) = (WordSpan::new(), None);
        self.columns().all(|column| top.insert(column[0]))
            || self.columns().all(|column| {
                let span = whole.get_or_insert_with(|| Echelon::new(self.height, 0, self.width));
                span.candidate().copy_from_slice(column);
                span.insert()
            })
    }

    /// Draws uniformly among the matrices with independent columns.
    pub fn random_full_rank(height: usize, width: usize, rng: &mut (impl Rng + ?Sized)) -> Self {
        Self::zeros(height, width).random_complement(rng)
    }

    pub fn from_bytes(height: usize, width: usize, bytes: &[u8]) -> Result<Self, Error> {
        let column_bytes = height.div_ceil(8);
        bits::check_length(column_bytes * width, bytes)?;
        let mut matrix = Self::zeros(height, width);
        bits::unrolled(
            matrix.stride(),
            #[inline(always)]
            |stride| {
                let mut columns =
                    matrix.words.chunks_exact_mut(stride).zip(bytes.chunks_exact(column_bytes));
                columns.try_for_each(
                    #[inline(always)]
                    |(column, bytes)| bits::unpack(bytes, height, &mut column[..stride]),
                )
            },
        )?;
        Ok(matrix)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let column_bytes = self.height.div_ceil(8);
        let mut bytes = vec![0; column_bytes * self.width];
        bits::unrolled(
            self.stride(),
            #[inline(always)]
            |stride| {
                for (column, bytes) in
                    self.words.chunks_exact(stride).zip(bytes.chunks_exact_mut(column_bytes))
                {
                    bits::pack(column, bytes);
                }
            },
        );
        bytes
    }

    pub fn column(&self, index: usize) -> &[u64] {
        &self.words[index * self.stride()..][..self.stride()]
    }

    #[cfg(test)]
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
        bits::unrolled(
            self.stride(),
            #[inline(always)]
            |stride| {
                // A local total stays in registers.
                const TILE: usize = 20;
                for start in (0..stride).step_by(TILE) {
                    let total = &mut [0; TILE][..TILE.min(stride - start)];
                    for index in bits::ones(vector) {
                        bits::add(total, &self.words[index * stride..][..stride][start..]);
                    }
                    bits::add(&mut sum[start..stride], total);
                }
            },
        );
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
        bits::unrolled(
            self.stride(),
            #[inline(always)]
            |stride| {
                for (column, right) in product.columns_mut().zip(other.words.chunks_exact(stride)) {
                    for (row, left) in self.words.chunks_exact(stride).enumerate() {
                        column[row / 64] |= u64::from(bits::dot(left, right)) << (row % 64);
                    }
                }
            },
        );
        product
    }

    /// The inverse of a square matrix, if it has one.
    pub fn inverse(&self) -> Option<Self> {
        let size = self.height;
        let mut inverse = Self::zeros(size, size);
        // Each column above the same one of I, and room for a copy of the pivot.
        let mut stacked = Self::zeros(2 * 64 * self.stride(), size + 1);
        bits::unrolled(
            self.stride(),
            #[inline(always)]
            |half| {
                let stride = 2 * half;
                let (columns, pivot) = stacked.words.split_at_mut(size * stride);
                let pivot = &mut pivot[..stride];
                for (index, column) in columns.chunks_exact_mut(stride).enumerate() {
                    column[..half].copy_from_slice(&self.words[index * half..][..half]);
                    bits::flip(&mut column[half..], index);
                }
                for index in 0..size {
                    pivot.copy_from_slice(&columns[index * stride..][..stride]);
                    let row = bits::ones(&pivot[..half]).next()?;
                    for column in columns.chunks_exact_mut(stride) {
                        bits::add_if(bits::get(&column[..half], row), column, pivot);
                    }
                    columns[index * stride..][..stride].copy_from_slice(pivot);
                }
                // Each top is now a unit vector, and below it is what `self` maps to that.
                for column in columns.chunks_exact(stride) {
                    let row = bits::ones(&column[..half]).next()?;
                    inverse.words[row * half..][..half].copy_from_slice(&column[half..]);
                }
                Some(())
            },
        )?;
        Some(inverse)
    }

    pub fn transpose(&self) -> Self {
        let mut transposed = Self::zeros(self.width, self.height);
        for first in (0..self.width).step_by(16) {
            let band = self.row_band(first);
            for (row, column) in transposed.columns_mut().enumerate() {
                column[first / 64] |= u64::from(band.row(row)) << (first % 64);
            }
        }
        transposed
    }

    /// The 16 columns from `first`, with zeros beyond the matrix, arranged to be read by rows.
    pub fn row_band(&self, first: usize) -> RowBand {
        RowBand::new(self.columns().skip(first), self.stride())
    }

    /// Every sum of some of the columns in `range`, at the index whose bits pick them.
    pub fn column_sums(&self, range: Range<usize>) -> Self {
        let mut sums = Self::zeros(self.height, 1 << range.len());
        bits::unrolled(
            self.stride(),
            #[inline(always)]
            |stride| {
                for (bit, index) in range.clone().enumerate() {
                    let (without, with) = sums.words.split_at_mut(stride << bit);
                    let column = &self.words[index * stride..][..stride];
                    for (sum, rest) in
                        with.chunks_exact_mut(stride).zip(without.chunks_exact(stride))
                    {
                        bits::set_sum(sum, rest, column);
                    }
                }
            },
        );
        sums
    }

    /// Sets each column to the sum of a column of `left` and one of `right`, as `picks` says.
    pub fn set_sums(
        &mut self,
        left: &Self,
        right: &Self,
        mut picks: impl FnMut(usize) -> (usize, usize),
    ) {
        bits::unrolled(
            self.stride(),
            #[inline(always)]
            |stride| {
                for (index, sum) in self.words.chunks_exact_mut(stride).enumerate() {
                    let (first, second) = picks(index);
                    bits::set_sum(
                        sum,
                        &left.words[first * stride..][..stride],
                        &right.words[second * stride..][..stride],
                    );
                }
            },
        );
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

//! Matrices over GF(2), held as packed columns.

use std::{
    ops::Range,
    slice::{ChunksExact, ChunksExactMut},
};

use rand::Rng;

use crate::{
    Error,
    band::RowBand,
    bits,
    echelon::{Echelon, WordSpan},
};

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
        for column in matrix.columns_mut() {
            bits::randomize(column, height, rng);
        }
        matrix
    }

    /// Draws X uniformly among the matrices for which X + `self` has independent columns.
    ///
    /// A short column that spoils the rank is drawn again. Each has the same number of good values
    /// whatever came before it, so this is as uniform as drawing all of X again.
    pub fn random_complement(&self, rng: &mut (impl Rng + ?Sized)) -> Self {
        let mut drawn = Self::zeros(self.height, self.width);
        if self.stride() == 1 {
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
            drawn.columns_mut().for_each(|column| bits::randomize(column, self.height, rng));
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
        bits::unrolled(
            self.stride(),
            #[inline(always)]
            |stride| {
                let sum = &mut sum[..stride];
                bits::ones(vector).for_each(
                    #[inline(always)]
                    |index| bits::add(sum, &self.words[index * stride..][..stride]),
                );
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
        let (mut reduced, mut inverse) = (self.clone(), Self::zeros(size, size));
        for index in 0..size {
            bits::flip(inverse.column_mut(index), index);
        }
        let (left, right) = (&mut reduced.words[..], &mut inverse.words[..]);
        let mut pivot_columns = Self::zeros(size, 2);
        // The column operations that turn `self` into I turn I into the inverse.
        bits::unrolled(
            self.stride(),
            #[inline(always)]
            |stride| {
                let (left_pivot, right_pivot) =
                    pivot_columns.words[..2 * stride].split_at_mut(stride);
                for pivot in 0..size {
                    let source =
                        (pivot..size).find(|index| bits::get(&left[index * stride..], pivot))?;
                    for (matrix, saved) in
                        [(&mut *left, &mut *left_pivot), (&mut *right, &mut *right_pivot)]
                    {
                        saved.copy_from_slice(&matrix[source * stride..][..stride]);
                        matrix.copy_within(pivot * stride..(pivot + 1) * stride, source * stride);
                    }
                    for (left, right) in
                        left.chunks_exact_mut(stride).zip(right.chunks_exact_mut(stride))
                    {
                        let has_pivot = bits::get(left, pivot);
                        bits::add_if(has_pivot, left, left_pivot);
                        bits::add_if(has_pivot, right, right_pivot);
                    }
                    left[pivot * stride..][..stride].copy_from_slice(left_pivot);
                    right[pivot * stride..][..stride].copy_from_slice(right_pivot);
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

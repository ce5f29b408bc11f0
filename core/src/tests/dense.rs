//! The oracle: the paper's matrices written out in full, one `bool` for each entry.

use crate::{bits, keygen::Draw, matrix::BitMatrix};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Dense(pub Vec<Vec<bool>>);

impl Dense {
    pub fn from_fn(height: usize, width: usize, entry: impl Fn(usize, usize) -> bool) -> Self {
        Self((0..height).map(|i| (0..width).map(|j| entry(i, j)).collect()).collect())
    }

    pub fn of(matrix: &BitMatrix, height: usize) -> Self {
        Self::from_fn(height, matrix.columns().len(), |i, j| bits::get(matrix.column(j), i))
    }

    pub fn packed(&self) -> BitMatrix {
        let mut matrix = BitMatrix::zeros(self.0.len(), self.width());
        for (i, row) in self.0.iter().enumerate() {
            (0..row.len()).filter(|&j| row[j]).for_each(|j| bits::flip(matrix.column_mut(j), i));
        }
        matrix
    }

    pub fn identity(size: usize) -> Self {
        Self::from_fn(size, size, |i, j| i == j)
    }

    pub fn width(&self) -> usize {
        self.0[0].len()
    }

    pub fn transpose(&self) -> Self {
        Self::from_fn(self.width(), self.0.len(), |i, j| self.0[j][i])
    }

    pub fn beside(&self, right: &Self) -> Self {
        Self(self.0.iter().zip(&right.0).map(|(a, b)| [&a[..], &b[..]].concat()).collect())
    }

    pub fn above(&self, below: &Self) -> Self {
        Self([&self.0[..], &below.0[..]].concat())
    }

    pub fn plus(&self, other: &Self) -> Self {
        Self::from_fn(self.0.len(), self.width(), |i, j| self.0[i][j] ^ other.0[i][j])
    }

    pub fn times(&self, other: &Self) -> Self {
        let combine = |row: &Vec<bool>| {
            let mut sum = vec![false; other.width()];
            for (_, term) in row.iter().zip(&other.0).filter(|(set, _)| **set) {
                add_row(&mut sum, term);
            }
            sum
        };
        Self(self.0.iter().map(combine).collect())
    }

    pub fn rank(&self) -> usize {
        self.clone().eliminate(self.width())
    }

    pub fn inverse(&self) -> Self {
        let size = self.width();
        let mut both = self.beside(&Self::identity(size));
        assert_eq!(both.eliminate(size), size, "singular");
        Self::from_fn(size, size, |i, j| both.0[i][size + j])
    }

    fn eliminate(&mut self, columns: usize) -> usize {
        let mut rank = 0;
        for column in 0..columns {
            let Some(found) = (rank..self.0.len()).find(|&i| self.0[i][column]) else { continue };
            self.0.swap(rank, found);
            let pivot = self.0[rank].clone();
            for (i, row) in self.0.iter_mut().enumerate() {
                if i != rank && row[column] {
                    add_row(row, &pivot);
                }
            }
            rank += 1;
        }
        rank
    }
}

/// The paper's A, B and G for what Alice drew.
pub fn literal_matrices(draw: &Draw) -> [Dense; 3] {
    let (n, m, d) = (draw.params.code_bits(), draw.params.mask_rank(), draw.params.secret_bits());
    let s = Dense::of(&draw.mixer, n);
    let r = Dense::of(&draw.lower_rows, n).transpose();
    let q = Dense::of(&draw.schur, m).plus(&r.times(&s));
    let e = Dense::of(&draw.scrambler_rows, m).transpose();
    let g1 = Dense::from_fn(n, d, |i, j| i / 3 == usize::from(draw.triples[j]));
    let g2 = Dense::of(&draw.mask_rows, d).transpose();
    assert_eq!((e.rank(), g2.rank()), (m, m));

    let zeros = |height, width| Dense::from_fn(height, width, |_, _| false);
    let a = Dense::identity(n).beside(&s).above(&r.beside(&q));
    let ab = Dense::identity(n).beside(&zeros(n, m)).above(&zeros(m, n).beside(&e));
    let b = a.inverse().times(&ab);
    assert!(a.times(&b) == ab);
    [a, b, g1.above(&g2)]
}

fn add_row(sum: &mut [bool], term: &[bool]) {
    sum.iter_mut().zip(term).for_each(|(sum, term)| *sum ^= term);
}

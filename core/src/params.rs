use std::{fmt, str::FromStr};

use crate::error::Error;

/// The scheme's four numbers, known to be valid.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Params {
    secret_bits: usize,
    dropped_columns: usize,
    mask_rank: usize,
    slip_probability: f64,
}

/// The paper's four parameter sets, named by d.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(rename_all = "lowercase"))]
#[non_exhaustive]
pub enum ParamSet {
    /// d = 205, p = 80.
    #[default]
    D205,
    /// d = 300, p = 118.
    D300,
    /// d = 400, p = 155.
    D400,
    /// d = 750, p = 302.
    D750,
}

impl Params {
    /// Checks the paper's (d, p, m, μ).
    ///
    /// # Errors
    /// Unless 1 ≤ d ≤ 20,000, p < d, 1 ≤ m ≤ d and 0 < μ < 1.
    pub fn new(d: usize, p: usize, m: usize, mu: f64) -> Result<Self, Error> {
        let broken_rule = if !(1..=20_000).contains(&d) {
            "d must be from 1 to 20,000"
        } else if p >= d {
            "p must be less than d, so that a column is left"
        } else if !(1..=d).contains(&m) {
            "m must be from 1 to d, so that G₂ can have rank m"
        } else if !(mu > 0.0 && mu < 1.0) {
            "μ must lie strictly between 0 and 1"
        } else {
            return Ok(Self {
                secret_bits: d,
                dropped_columns: p,
                mask_rank: m,
                slip_probability: mu,
            });
        };
        Err(Error::InvalidParams(broken_rule))
    }

    /// d: the bits of the secret, and the columns of P.
    pub fn secret_bits(&self) -> usize {
        self.secret_bits
    }

    /// p: the columns that Bob drops.
    pub fn dropped_columns(&self) -> usize {
        self.dropped_columns
    }

    /// m: the rank of the mask.
    pub fn mask_rank(&self) -> usize {
        self.mask_rank
    }

    /// μ: how often the error chain emits `0` in place of `100`.
    pub fn slip_probability(&self) -> f64 {
        self.slip_probability
    }

    /// n = 3d: the length of the repetition code.
    pub fn code_bits(&self) -> usize {
        3 * self.secret_bits
    }

    /// n + m: the bits of a ciphertext, and the rows of P.
    pub fn ciphertext_bits(&self) -> usize {
        self.code_bits() + self.mask_rank
    }

    /// The size of an encoded ciphertext.
    pub fn ciphertext_bytes(&self) -> usize {
        self.ciphertext_bits().div_ceil(8)
    }

    /// (n + m)·d: the bits of P.
    pub fn public_key_bits(&self) -> usize {
        self.ciphertext_bits() * self.secret_bits
    }

    /// The size of an encoded P, whose columns are each padded to whole bytes.
    pub fn public_key_bytes(&self) -> usize {
        self.ciphertext_bytes() * self.secret_bits
    }

    /// d − p: the columns of P̂.
    pub(crate) fn kept_columns(&self) -> usize {
        self.secret_bits - self.dropped_columns
    }
}

impl ParamSet {
    /// Every set, smallest first.
    pub const ALL: &[Self] = &[Self::D205, Self::D300, Self::D400, Self::D750];

    /// The set's numbers.
    pub fn params(self) -> Params {
        let (secret_bits, dropped_columns) = match self {
            Self::D205 => (205, 80),
            Self::D300 => (300, 118),
            Self::D400 => (400, 155),
            Self::D750 => (750, 302),
        };
        Params { secret_bits, dropped_columns, mask_rank: 10, slip_probability: 0.055 }
    }
}

impl fmt::Display for ParamSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("d{}", self.params().secret_bits))
    }
}

impl FromStr for ParamSet {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let named = |set: &Self| set.to_string().eq_ignore_ascii_case(name);
        Self::ALL.iter().copied().find(named).ok_or(Error::UnknownSet)
    }
}

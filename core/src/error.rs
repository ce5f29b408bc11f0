/// Why an input was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The numbers break the stated rule.
    #[error("invalid parameters: {0}")]
    InvalidParams(&'static str),
    /// The name is not that of a parameter set.
    #[error("unknown parameter set; choose d205, d300, d400 or d750")]
    UnknownSet,
    /// An encoding has the wrong size for its parameters.
    #[error("expected {expected} bytes, found {found}")]
    WrongLength {
        /// The size that the parameters call for.
        expected: usize,
        /// The size given.
        found: usize,
    },
    /// An encoding sets a bit beyond the end of a vector.
    #[error("a padding bit is set")]
    StrayPadding,
    /// A key and a ciphertext were made with different parameters.
    #[error("the key and the ciphertext have different parameters")]
    MismatchedParams,
    /// Key recovery found no repetition code under a mask.
    #[error("the matrix does not have the structure of a public key")]
    NoStructure,
}

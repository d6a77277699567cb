//! All that this crate takes from the cryptography library, so that the choice of library is made here alone.

pub(crate) use aws_lc_rs::{digest, rand};

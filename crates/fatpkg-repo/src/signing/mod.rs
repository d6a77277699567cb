//! Signing packages, and deciding whether to trust them.

mod sign;

//! Signing packages, and checking their signatures.

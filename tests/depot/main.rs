//! The depot and signatures, through the real binary.
#![allow(clippy::unwrap_used)]

#[path = "../site.rs"]
mod site;

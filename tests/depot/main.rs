//! The depot and signatures, through the real binary.
#![allow(clippy::unwrap_used)]

mod browser;
mod certificates;
mod pages;
mod protocol;
mod publishing;
mod revocation;
mod search;
mod signing;
mod startup;
mod trust;

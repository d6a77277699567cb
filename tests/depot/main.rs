//! The depot and signatures, through the real binary.
#![allow(clippy::unwrap_used)]

#[path = "../site.rs"]
mod site;

mod authority;
mod browser;
mod pages;
mod protocol;
mod publishing;
mod rig;
mod search;
mod signing;
mod starting;
mod trust;

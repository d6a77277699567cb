//! Bad input, limits, awkward surroundings, old formats, and what is shipped.
#![allow(clippy::unwrap_used)]

mod environment;
mod formats;
mod fuzz;
mod injected_faults;
mod limits;
mod packaging;

//! Bad input, limits, awkward surroundings, old formats, and what is shipped.
#![allow(clippy::unwrap_used)]

mod environment;
mod formats;
mod fuzz;
mod limits;
mod packaging;

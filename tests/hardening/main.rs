//! Bad input, limits, awkward surroundings, old formats, and what is shipped.
#![allow(clippy::unwrap_used)]

mod formats;
mod fuzz;
mod limits;
#[allow(dead_code, reason = "only its depot is needed here")]
#[path = "../transport/rig.rs"]
mod rig;
mod shipping;
#[path = "../site.rs"]
mod site;
mod surroundings;

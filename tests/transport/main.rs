//! Archives, depots and object storage as places for repositories, through the real binary.
#![allow(clippy::unwrap_used)]

mod archive;
mod bounds;
mod bucket;
mod bucket_faults;
mod depot;
mod faults;
mod install;
mod mock_s3;
mod refresh;
mod slow_link;
mod tls;

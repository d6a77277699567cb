//! What the end-to-end tests share: a scratch [`Site`] in which they run the real binary, servers on loopback, and the
//! runner of the guides in `docs/`.
#![allow(clippy::unwrap_used, reason = "a helper that cannot do its part fails the test")]

mod content;
mod depot;
mod guide;
mod image;
mod relay;
mod repository;
mod site;

use std::time::Duration;

pub use content::{gzip, hash, noise};
pub use depot::{Depot, Reply, escaped};
pub use guide::code_blocks;
pub use image::is_root;
pub use relay::{Fault, Relay};
pub use site::{Ran, Site, binary};

/// Polls until `condition` holds, and fails the test if it never does.
#[track_caller]
pub fn wait_until(condition: impl Fn() -> bool) {
    for _ in 0..3000 {
        std::thread::sleep(Duration::from_millis(20));
        if condition() {
            return;
        }
    }
    panic!("it never happened");
}

//! The authoring tools, through the real binary.
#![allow(clippy::unwrap_used)]

#[path = "../site.rs"]
mod site;

mod depend;
mod diff;
mod fmt;
mod lint;
mod mogrify;
mod saved_forms;
mod tutorial;

use site::Site;

/// A site that holds these files.
fn site_with(files: &[(&str, &str)]) -> Site {
    let site = Site::new();
    files.iter().for_each(|(name, content)| site.write(name, content));
    site
}

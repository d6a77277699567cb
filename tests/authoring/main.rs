//! The authoring tools, through the real binary.
#![allow(clippy::unwrap_used)]

mod depend;
mod diff;
mod encodings;
mod fmt;
mod lint;
mod mogrify;
mod tutorial;

use fatpkg_test::Site;

/// A site that holds these files.
fn site_with(files: &[(&str, &str)]) -> Site {
    let site = Site::new();
    files.iter().for_each(|(name, content)| site.write(name, content));
    site
}

//! The three databases and the build tool, through the real binary.
#![allow(clippy::unwrap_used)]

mod building;
mod databases;

use fatpkg_test::Site;

const RECIPES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../manifests/recipes");

/// A site with an image, `i`, that has no publisher.
fn site_with_image(layout: &str) -> Site {
    let site = Site::new();
    site.run(&format!("image-create --variant arch=x86_64 --layout {layout} i")).ok();
    site
}

/// The rows of a query, as TSV.
fn rows(site: &Site, query: &str) -> String {
    site.run(&format!("-R i query -H -F tsv {query}")).ok()
}

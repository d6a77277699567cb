//! The three databases and the build tool, through the real binary.
#![allow(clippy::unwrap_used)]

mod building;
mod databases;
mod dependencies;
mod targets;

use fatpkg_test::Site;

const RECIPES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../manifests/recipes");

/// A site with an image, `i`, that has no publisher.
fn site_with_image(layout: &str) -> Site {
    let site = Site::new();
    site.run(&format!("image-create --variant arch=x86_64 --layout {layout} i")).ok();
    site
}

/// Writes a recipe into `r`, with its sources in `r/NAME`. `more` comes before its tables.
fn write_recipe(site: &Site, name: &str, more: &str, install: &str) {
    fs_err::create_dir_all(site.path(&format!("r/{name}"))).unwrap();
    let tables = format!("[[distfiles]]\nurl = '{name}'\n[scripts]\ninstall = '''\n{install}\n'''");
    site.write(&format!("r/{name}.toml"), format!("name = '{name}'\nversion = '1'\n{more}\n{tables}"));
}

/// The rows of a query, as TSV.
fn rows(site: &Site, query: &str) -> String {
    site.run(&format!("-R i query -H -F tsv {query}")).ok()
}

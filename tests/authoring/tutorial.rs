//! The tutorial, run as it is written.

use fatpkg_test::Site;

#[test]
fn the_tutorial_works_as_written() {
    let site = Site::new();
    for (script, messages) in site.run_guide(include_str!("../../docs/tutorial.md")) {
        for line in messages.lines() {
            let is_expected = script.contains("fatpkg merge") && line.contains("is an ELF file for");
            assert!(is_expected || !line.to_lowercase().contains("warning"), "{script}{messages}");
        }
    }
    assert!(site.path("image/usr/bin/hello").is_file());
}

//! Runs each `sh` block of the tutorial, and compares its output with the `text` block after it.

use crate::Site;

#[test]
fn the_tutorial_works_as_written() {
    let site = Site::new();
    let blocks = include_str!("../../docs/tutorial.md").split("```").skip(1).step_by(2);
    let mut last_output = None;
    for (language, content) in blocks.map(|block| block.split_once('\n').unwrap()) {
        match language {
            "sh" => {
                let ran = site.shell(&format!("export LC_ALL=C\n{content}"));
                let is_foretold = |line: &&str| content.contains("fatpkg merge") && line.contains("is an ELF file for");
                let mut messages = ran.err.lines().filter(|line| !is_foretold(line));
                assert!(!messages.any(|line| line.to_lowercase().contains("warning")), "{ran}");
                last_output = Some(ran.ok());
            }
            _ => assert_eq!(last_output.take().unwrap(), content),
        }
    }
    assert!(site.path("image/usr/bin/hello").is_file());
}

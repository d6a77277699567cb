//! Runs the commands in a page of the manual.

use crate::Site;

/// The fenced blocks of a Markdown page, each as its language and its content.
pub fn code_blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

impl Site {
    /// Runs each `sh` block of a page, which must succeed. A `text` block must be the output of the one before it.
    /// Returns each script with its standard error.
    #[track_caller]
    pub fn run_guide<'p>(&self, page: &'p str) -> Vec<(&'p str, String)> {
        let (mut messages, mut last_output, mut compared) = (Vec::new(), None, 0);
        for (language, content) in code_blocks(page) {
            match language {
                "sh" => {
                    let ran = self.shell(&format!("export LC_ALL=C\n{content}"));
                    messages.push((content, ran.err.clone()));
                    last_output = Some(ran.ok());
                }
                "text" => {
                    assert_eq!(last_output.take().expect("a `text` block must follow an `sh` block"), content);
                    compared += 1;
                }
                other => panic!("a guide's blocks are `sh` or `text`, not `{other}`"),
            }
        }
        assert!(compared > 0, "the guide shows no output");
        messages
    }
}

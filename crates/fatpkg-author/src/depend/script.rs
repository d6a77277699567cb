//! The interpreter that a `#!` line names.

use fatpkg_manifest::Action;

use super::need::need_path;

/// The dependency of an executable script whose first line is `#!` and then `line`.
pub(super) fn interpreter(line: &str) -> Result<Action, String> {
    match line.split_whitespace().next() {
        Some(program) if program.starts_with("/bin/") => Ok(need_path("script", &format!("/usr{program}"))),
        Some(program) if program.starts_with('/') => Ok(need_path("script", program)),
        Some(program) => Err(format!("its interpreter, `{program}`, is not an absolute path")),
        None => Err("its `#!` line names no interpreter".into()),
    }
}

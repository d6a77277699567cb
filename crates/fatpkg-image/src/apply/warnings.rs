//! What users must be told of a recovery. Any command may carry one out, so this waits among the records for one that
//! can show it.

use std::io::Write;

use super::IfStuck;
use crate::{Image, ImageError};

const WARNINGS: &str = "warnings";

impl Image {
    /// What is said here has been done already, so a failure to say it stops nothing.
    pub(crate) fn leave_warning(&self, warning: &str) {
        tracing::debug!(warning);
        if let Ok(mut file) = self.root.append(&self.record(WARNINGS)) {
            // A path can hold any character but this one.
            _ = file.write_all(format!("{warning}\0").as_bytes());
        }
    }

    /// What recovery has done to the user's files since this was last asked, and why it is held up if it is. What has
    /// been done is told once, to the image's owner. [`Applied::warnings`](crate::Applied::warnings) has any that are left.
    pub fn take_warnings(&self) -> Vec<String> {
        let (path, mut warnings) = (self.record(WARNINGS), Vec::new());
        if let Ok(bytes) = self.root.read(&path)
            && self.root.unlink(&path).is_ok()
        {
            warnings.extend(String::from_utf8_lossy(&bytes).split_terminator('\0').map(str::to_owned));
        }
        if self.has_uncommitted_steps().unwrap_or(false)
            && let Err(error @ ImageError::Refused(_)) = self.check_mounts(IfStuck::Wait)
        {
            warnings.push(error.to_string());
        }
        warnings
    }
}

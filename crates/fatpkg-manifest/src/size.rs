//! Sizes as people read them.

use std::fmt;

/// A number of bytes. It prints as `12 B` or `1.50 KiB`, or with another precision if one is given. `{:#}` is pkg5's
/// spelling of the same units: `12.00 B` and `1.50 kB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteSize(pub u64);

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units: &[&str] = match f.alternate() {
            true => &["B", "kB", "MB", "GB", "TB"],
            false => &["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"],
        };
        let power = (self.0.max(1).ilog(1024) as usize).min(units.len() - 1);
        let precision = if power == 0 && !f.alternate() { 0 } else { f.precision().unwrap_or(2) };
        write!(f, "{:.precision$} {}", self.0 as f64 / 1024_f64.powi(power as i32), units[power])
    }
}

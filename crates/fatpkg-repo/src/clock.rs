//! The time that new packages and catalogs get.

use fatpkg_manifest::BadValue;

use crate::error::Result;

/// Now, unless `SOURCE_DATE_EPOCH` fixes another moment so that a repository can be made again byte for byte.
pub(crate) fn now() -> Result<jiff::Timestamp> {
    let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty()) else {
        return Ok(jiff::Timestamp::now());
    };
    let text = text.to_string_lossy();
    let time = text.trim().parse().ok().filter(|it| *it >= 0).and_then(|it| jiff::Timestamp::from_second(it).ok());
    Ok(time.ok_or_else(|| BadValue::new(&text, "a value for SOURCE_DATE_EPOCH", "expected seconds since 1970"))?)
}

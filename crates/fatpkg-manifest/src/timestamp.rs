//! Moments, as FMRIs and `timestamp` attributes spell them.

use std::fmt;
use std::str::FromStr;

use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::BadValue;

/// A second of UTC, written `20240131T235959Z`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(jiff::Timestamp);

impl Timestamp {
    /// The current second.
    pub fn now() -> Self {
        Self::from_unix(jiff::Timestamp::now().as_second())
    }

    /// The moment `seconds` after 1970, or the nearest that has a four-digit year.
    pub fn from_unix(seconds: i64) -> Self {
        const YEAR_ZERO: i64 = -62_167_219_200;
        let seconds = seconds.clamp(YEAR_ZERO, jiff::Timestamp::MAX.as_second());
        Self(jiff::Timestamp::from_second(seconds).unwrap_or_default())
    }

    /// Seconds since 1970.
    pub fn unix(self) -> i64 {
        self.0.as_second()
    }

    /// One second later.
    #[must_use]
    pub fn next(self) -> Self {
        Self::from_unix(self.unix() + 1)
    }
}

impl FromStr for Timestamp {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let shaped = text.len() == 16
            && text.bytes().zip(b"00000000T000000Z").all(|(byte, shape)| match shape {
                b'0' => byte.is_ascii_digit(),
                _ => byte == *shape,
            });
        let read = || {
            let pair = |at: usize| text[at..at + 2].parse::<i8>().ok();
            let time = DateTime::new(text[..4].parse().ok()?, pair(4)?, pair(6)?, pair(9)?, pair(11)?, pair(13)?, 0);
            Offset::UTC.to_timestamp(time.ok()?).ok().map(Self)
        };
        shaped.then(read).flatten().ok_or_else(|| BadValue::new(text, "a timestamp", "expected YYYYMMDDThhmmssZ"))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let t = Offset::UTC.to_datetime(self.0);
        write!(f, "{:04}{:02}{:02}T{:02}{:02}{:02}Z", t.year(), t.month(), t.day(), t.hour(), t.minute(), t.second())
    }
}

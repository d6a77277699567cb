//! Damaged records and hostile packages never keep an image from being opened and repaired.

//! Changing an image that is in use, on awkward file systems.

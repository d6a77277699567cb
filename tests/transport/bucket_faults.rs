//! Object storage that is slow, conflicts or fails.

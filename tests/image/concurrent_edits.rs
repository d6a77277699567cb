//! Edits that are made while an operation runs, or before its recovery.

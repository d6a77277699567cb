//! Copying packages between repositories.

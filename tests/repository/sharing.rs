//! Repositories with several users, readers beside writers, and several file systems.

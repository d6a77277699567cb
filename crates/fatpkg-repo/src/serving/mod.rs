//! What a depot needs of the repository that it serves.

//! Nothing that is published, and no failure, keeps a repository from being used.

//! What a plan says about the disk, and that it is what happens.

//! Naming the image, mistyped names, and package text in each form of output.

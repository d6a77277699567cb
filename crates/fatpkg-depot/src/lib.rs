//! The HTTP depot and its pages.

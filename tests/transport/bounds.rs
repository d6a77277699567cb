//! Downloads end where they should.

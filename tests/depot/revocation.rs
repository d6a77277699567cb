//! Certificates' purposes and revocation lists.

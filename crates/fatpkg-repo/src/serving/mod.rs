//! What a depot needs of a repository: its objects as they are stored, and publishing in several steps.

mod closing;
mod reading;
mod transaction;
mod upload;

pub use reading::{Item, Stored, StoredBytes};
pub use transaction::{Limits, Transaction, TransactionError};

//! Images, through the real binary.
#![allow(clippy::unwrap_used)]

mod accounts;
mod any_sequence;
mod collections;
mod components;
mod crashes;
mod editable;
mod flavors;
mod guards;
mod isolated;
mod queries;
mod rollback;
mod solving;
mod sources;
mod tags;
mod verify_and_fix;

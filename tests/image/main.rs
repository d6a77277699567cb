//! Images, through the real binary.
#![allow(clippy::unwrap_used)]

mod accounts;
mod any_sequence;
mod collections;
mod components;
mod crashes;
mod editable;
mod fixture;
mod flavors;
mod guards;
mod isolated;
mod mending;
mod queries;
mod rollback;
#[path = "../site.rs"]
mod site;
mod solving;
mod sources;
mod tags;

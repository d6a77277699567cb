//! Images, through the real binary.
#![allow(clippy::unwrap_used)]

mod accounts;
mod answers;
mod any_sequence;
mod collections;
mod command_line;
mod components;
mod concurrent_edits;
mod crashes;
mod editable;
mod flavors;
mod guards;
mod isolated;
mod lockout;
mod mediators;
mod preview;
mod profiles;
mod queries;
mod rollback;
mod running_system;
mod shared_hosts;
mod solving;
mod sources;
mod staged;
mod tags;
mod verify_and_fix;

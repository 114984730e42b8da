//! Cores in virtual time, with their outputs added up.

#![allow(clippy::unwrap_used)]

mod agent;
mod authority;
mod doubt;
mod faults;
mod heads;
mod limits;
mod names;
mod topologies;

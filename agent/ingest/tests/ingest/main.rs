//! Real maps, scans and location messages, against the answers that come with them.
#![allow(clippy::unwrap_used)]

mod fences;
mod osm;
mod roomplan;
mod samples;
mod updates;

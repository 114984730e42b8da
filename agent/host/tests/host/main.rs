//! The host's parts, against real files and real servers on loopback.

#![allow(clippy::unwrap_used)]

mod files;
mod http;
mod tls;

//! Tests of the `bifrost` binary, as its users run it.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod agent;
mod aperture;
mod bed;
mod browser;
mod maps;
mod pi;
mod policy;
mod releases;
mod room;
mod services;
mod site;
mod sound;
mod testnet;

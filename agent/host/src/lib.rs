//! What an agent asks of its machine, each written once. Nothing here knows of the graph.

pub mod clock;
pub mod files;
pub mod http;
mod mdns;
pub mod net;
pub mod tls;

pub use bifrost_backoff::Backoff;
use sha2::{Digest, Sha256};

/// Sixteen hexadecimal digits that stand for any text in a file's name, an id or a topic.
pub fn digest(text: &str) -> String {
    data_encoding::HEXLOWER.encode(&Sha256::digest(text)[..8])
}

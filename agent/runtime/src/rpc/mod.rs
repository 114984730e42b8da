//! Cap'n Proto RPC between the `bifrost` command and its agent, on a Unix socket.

mod client;
mod server;
mod transport;

pub use self::client::Client;
pub(crate) use self::server::Server;

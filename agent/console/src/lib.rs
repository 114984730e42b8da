//! The web console: its page, and the server that keeps the page current.
//!
//! Whoever knows of agents puts their graphs, reports and events on a [`Board`], and a [`Server`] streams
//! that to browsers. The page is the files in `page/`, as they are.

pub mod admission;
mod board;
mod figure;
mod guard;
pub mod http;
mod listener;
mod page;
mod routes;

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tokio_rustls::rustls::ServerConfig;

pub use board::Board;
pub use guard::new_token;
pub use listener::{bind, url};

type Lookup<T> = Box<dyn Fn() -> Result<T> + Send + Sync>;

/// What a console shows, and to whom.
pub struct Server {
    /// What it shows.
    pub board: Board,
    /// The token. It is looked up at each use, so a new one takes effect at once.
    pub token: Lookup<String>,
    /// The names that browsers may know it by, in lower case, beside `localhost` and any IP address.
    pub hosts: Vec<String>,
    /// Its certificate, looked up for each connection. Without one it speaks plain HTTP.
    pub tls: Option<Lookup<Arc<ServerConfig>>>,
    /// With a cast, the page moves people. Without one, it changes nothing.
    pub cast: Option<Cast>,
}

/// The people of a testnet, and the way to move them.
pub struct Cast {
    /// Those who are on offer.
    pub people: Vec<Player>,
    /// Makes a move. It may block.
    pub direct: Box<dyn Fn(Move) -> Result<()> + Send + Sync>,
}

/// Someone whom the page offers to move.
#[derive(Serialize)]
pub struct Player {
    /// Their name.
    pub name: String,
    /// Whether they are authorised.
    pub authorized: bool,
}

/// A person's going to a place, or leaving all of them.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Move {
    /// Their name.
    pub person: String,
    /// An agent's place, and the id of a place that it owns.
    pub to: Option<(String, String)>,
}

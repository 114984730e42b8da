//! What the agent and a service's init say to each other. The agent makes every connection.
//!
//! Each opens with four bytes: the version, what it is for, and a port. Init answers with one byte.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::UnixStream;

pub const SOCKET: &str = "link.sock";
pub const VERSION: u8 = 1;

/// Lines of JSON follow: [`Command`]s in, and [`Report`]s out.
pub const CONTROL: u8 = b'c';
/// A connection to the port, on the service's loopback.
pub const INWARD: u8 = b'i';
/// The service's next connection, to its proxy or its capability. The answer says which.
pub const OUTWARD: u8 = b'o';

pub const GRANTED: u8 = b'+';
pub const PROXY: u8 = b'p';
pub const CAPABILITY: u8 = b'k';

/// How often a running service's health is checked.
pub const PULSE: Duration = Duration::from_secs(1);
/// How long a service has to end after SIGTERM.
pub const GRACE: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Command {
    /// The first one starts the program.
    Context(String),
    Stop,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Report {
    /// Sent at every check, as a sign of life too.
    Health(Result<(), String>),
    Output(String),
    Warning(String),
    Ended(String),
}

/// The way to one instance's init: the folder that holds its socket.
#[derive(Clone)]
pub struct Link(pub PathBuf);

impl Link {
    /// A connection, with init's answer.
    pub async fn open(&self, purpose: u8, port: u16) -> io::Result<(UnixStream, u8)> {
        let (path, _folder) = short_path(&self.0, SOCKET)?;
        let mut stream = UnixStream::connect(path).await?;
        let [high, low] = port.to_be_bytes();
        stream.write_all(&[VERSION, purpose, high, low]).await?;
        let answer = stream.read_u8().await?;
        Ok((stream, answer))
    }
}

pub async fn say(to: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line).await?;
    to.flush().await
}

/// A path that is short enough for a socket's address, for as long as the file that comes with it is open.
pub fn short_path(folder: &Path, name: &str) -> io::Result<(PathBuf, File)> {
    let folder = File::open(folder)?;
    Ok((format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()).into(), folder))
}

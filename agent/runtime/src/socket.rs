//! The agent's Unix sockets, which only its own user and root may use.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::sleep;

/// The kernel's limit on the path of a socket.
const MAX_PATH_BYTES: usize = 107;

/// The bound socket, which is removed with it.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// On a disk that takes no writes it listens under an abstract name, so that `status` can say what is wrong.
    /// None if that is taken: the room must be served all the same.
    pub fn bind(path: &Path) -> Result<Option<Self>> {
        let is_bad_disk = |error: &io::Error| {
            let worn = [Errno::EROFS, Errno::ENOSPC, Errno::EIO];
            error.raw_os_error().is_some_and(|code| worn.contains(&Errno::from_raw(code)))
        };
        match Self::try_to_bind(path) {
            Err(cause) if cause.downcast_ref().is_some_and(is_bad_disk) => {
                let bound = abstract_name(path).and_then(|name| net::UnixListener::bind_addr(&name));
                let socket =
                    bound.and_then(|it| it.set_nonblocking(true).and_then(|()| UnixListener::from_std(it)));
                let socket =
                    socket.inspect_err(|error| tracing::error!("{cause:#}, and no other socket: {error}"));
                Ok(socket.ok().map(|socket| Self { socket, path: path.to_owned() }))
            }
            bound => bound.map(Some),
        }
    }

    fn try_to_bind(path: &Path) -> Result<Self> {
        if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
            let answered = by_short_path(path, |path| net::UnixStream::connect(path)).is_ok();
            ensure!(
                !answered,
                "another agent answers on {}. Stop it, or choose another `--socket`",
                path.display()
            );
            fs::remove_file(path)
                .with_context(|| format!("cannot remove the old socket {}", path.display()))?;
        }
        let socket = by_short_path(path, |path| UnixListener::bind(path))
            .and_then(|socket| fs::set_permissions(path, Permissions::from_mode(0o600)).map(|()| socket))
            .with_context(|| format!("cannot listen on {}; choose another `--socket`", path.display()))?;
        Ok(Self { socket, path: path.to_owned() })
    }

    /// The next connection from the agent's own user, or from root.
    pub async fn accept(&self) -> UnixStream {
        loop {
            match self.socket.accept().await {
                // The socket's mode is set only after it is bound.
                Ok((stream, _))
                    if stream
                        .peer_cred()
                        .is_ok_and(|peer| [0, nix::unistd::geteuid().as_raw()].contains(&peer.uid())) =>
                {
                    return stream;
                }
                Ok(_) => tracing::warn!("refused another user on the socket"),
                Err(cause) => {
                    tracing::warn!(%cause, "cannot accept on the socket");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.path));
    }
}

/// Connects to the agent that listens on `path`, or would if its disk took writes.
pub fn connect(path: &Path) -> io::Result<net::UnixStream> {
    let by_abstract_name = || {
        let stream = net::UnixStream::connect_addr(&abstract_name(path).ok()?).ok()?;
        // Anyone can take such a name, so only root and the folder's owner are believed.
        let owner = fs::metadata(std::path::absolute(path).ok()?.parent()?).ok()?.uid();
        [0, owner].contains(&getsockopt(&stream, PeerCredentials).ok()?.uid()).then_some(stream)
    };
    by_short_path(path, |path| net::UnixStream::connect(path))
        .or_else(|error| by_abstract_name().ok_or(error))
}

fn abstract_name(path: &Path) -> io::Result<net::SocketAddr> {
    let path = std::path::absolute(path)?;
    net::SocketAddr::from_abstract_name(format!("bifrost-{}", bifrost_host::digest(&path.to_string_lossy())))
}

/// Calls `reach` with a path to `socket` that is short enough, however deep its folder is.
fn by_short_path<T>(socket: &Path, reach: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match socket.parent().zip(socket.file_name()) {
        Some((folder, name)) if socket.as_os_str().len() > MAX_PATH_BYTES => {
            let folder = File::open(folder)?;
            reach(&Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name))
        }
        _ => reach(socket),
    }
}

//! A stand-in for a lock, a lamp or a display: it takes any HTTP request, and remembers the latest.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

use socket2::SockRef;

use crate::wait::PATIENCE;

const LARGEST_REQUEST: u64 = 1 << 20;

/// It answers until it is dropped.
pub(super) struct Appliance {
    listener: TcpListener,
    latest: Arc<Mutex<String>>,
}

impl Appliance {
    pub fn new(listener: TcpListener) -> io::Result<Self> {
        let latest = Arc::<Mutex<String>>::default();
        let (streams, memory) = (listener.try_clone()?, latest.clone());
        thread::spawn(move || {
            for stream in streams.incoming().map_while(Result::ok) {
                let memory = memory.clone();
                thread::spawn(move || {
                    let request = read(&stream)?;
                    *lock(&memory) = request;
                    (&stream).write_all(b"HTTP/1.1 204 No Content\r\nconnection: close\r\n\r\n")
                });
            }
        });
        Ok(Self { listener, latest })
    }

    /// As `METHOD TARGET BODY`, or empty.
    pub fn latest(&self) -> String {
        lock(&self.latest).clone()
    }

    pub fn forget(&self) {
        lock(&self.latest).clear();
    }
}

impl Drop for Appliance {
    fn drop(&mut self) {
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

fn read(stream: &TcpStream) -> io::Result<String> {
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut reader = BufReader::new(stream.take(LARGEST_REQUEST));
    let head: Vec<_> =
        (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let (start, _) =
        head.first().and_then(|line| line.rsplit_once(" HTTP/")).ok_or(io::ErrorKind::InvalidData)?;
    let length =
        |line: &String| line.to_ascii_lowercase().strip_prefix("content-length:")?.trim().parse().ok();
    let mut body = Vec::new();
    reader.take(head.iter().find_map(length).unwrap_or(0)).read_to_end(&mut body)?;
    Ok(format!("{start} {}", String::from_utf8_lossy(&body)).trim_end().to_owned())
}

fn lock(latest: &Mutex<String>) -> MutexGuard<'_, String> {
    latest.lock().unwrap_or_else(PoisonError::into_inner)
}

//! An office's badge readers and door locks, as its agents meet them: over HTTP.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::bed::Bed;

pub const TOKEN: &str = "0123456789abcdef0123";
pub const READERS_PORT: u16 = 8083;
pub const LOCK_PORT: u16 = 8123;
const PATIENCE: Duration = Duration::from_secs(20);

pub struct Equipment<'a> {
    bed: &'a Bed,
    /// The agent that runs the source.
    host: &'a str,
    /// The readers that send heartbeats.
    beating: Mutex<BTreeSet<String>>,
    pub locks: Vec<Lock>,
    ended: AtomicBool,
}

/// A lock behind a Home Assistant of its own, which answers 200 to a call even while the lock is away.
pub struct Lock {
    listener: TcpListener,
    pub is_open: AtomicBool,
    pub is_away: AtomicBool,
    /// The requests that came while it was away.
    pub missed: AtomicUsize,
}

/// Ends the equipment's threads when it is dropped, as in a panic.
pub struct Switch<'a>(&'a AtomicBool);

impl<'a> Equipment<'a> {
    pub fn new(bed: &'a Bed, host: &'a str, readers: BTreeSet<String>, rooms: &[String]) -> Self {
        let lock = |room: &String| {
            let (listener, [is_open, is_away]) = (bed.listen(room, LOCK_PORT), Default::default());
            listener.set_nonblocking(true).expect("sockets can");
            Lock { listener, is_open, is_away, missed: AtomicUsize::new(0) }
        };
        let locks = rooms.iter().map(lock).collect();
        Self { bed, host, beating: readers.into(), locks, ended: AtomicBool::new(false) }
    }

    pub fn switch_on<'s>(&'s self, scope: &'s thread::Scope<'s, '_>) -> Switch<'s> {
        scope.spawn(move || {
            while !self.ended.load(Ordering::Relaxed) {
                // The lock is held while it sends, so that a reader that has been silenced says no more.
                // A heartbeat fails while the agent is down.
                self.beating().iter().for_each(|sensor| _ = self.post(&json!({ "sensor": sensor })));
                thread::sleep(Duration::from_millis(500));
            }
        });
        scope.spawn(move || {
            while !self.ended.load(Ordering::Relaxed) {
                for lock in &self.locks {
                    // An agent may be killed in the middle of a call.
                    _ = lock.listener.accept().and_then(|(stream, _)| lock.answer(stream));
                }
                thread::sleep(Duration::from_millis(5));
            }
        });
        Switch(&self.ended)
    }

    pub fn beating(&self) -> MutexGuard<'_, BTreeSet<String>> {
        self.beating.lock().expect("nobody panicked")
    }

    /// Returns at the agent's 200.
    #[track_caller]
    pub fn badge(&self, reader: &str, id: &str, event: &str) {
        let status = self.post(&json!({ "sensor": reader, "id": id, "event": event }));
        assert!(status.as_ref().is_ok_and(|line| line.contains(" 200 ")), "{id} at {reader}: {status:?}");
    }

    /// Gives the answer's status line.
    fn post(&self, body: &Value) -> io::Result<String> {
        let (mut stream, body) =
            (self.bed.connect(self.host, (Ipv4Addr::LOCALHOST, READERS_PORT).into())?, body.to_string());
        let head = format!("Host: hq\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: {}", body.len());
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(format!("POST /doors HTTP/1.1\r\n{head}\r\n\r\n{body}").as_bytes())?;
        let mut line = String::new();
        BufReader::new(stream).read_line(&mut line).map(|_| line)
    }
}

impl Lock {
    fn answer(&self, mut stream: TcpStream) -> io::Result<()> {
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut reader = BufReader::new(&stream);
        let head = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let head = Vec::from_iter(head.map(|line| line.to_lowercase()));
        let length = head.iter().find_map(|line| line.strip_prefix("content-length:")?.trim().parse().ok());
        reader.read_exact(&mut vec![0; length.unwrap_or(0)])?;

        let path = head.first().and_then(|line| line.split(' ').nth(1)).unwrap_or_default();
        let is_away = self.is_away.load(Ordering::SeqCst);
        self.missed.fetch_add(is_away.into(), Ordering::SeqCst);
        let body = match path.strip_prefix("/api/services/lock/") {
            Some(_) if is_away => json!([]),
            Some(service) => {
                self.is_open.store(service == "unlock", Ordering::SeqCst);
                json!([])
            }
            None => {
                let bolt = if self.is_open.load(Ordering::SeqCst) { "unlocked" } else { "locked" };
                json!({ "entity_id": "lock.door", "attributes": {}, "state": if is_away { "unavailable" } else { bolt } })
            }
        };
        let body = body.to_string();
        let head =
            format!("Content-Type: application/json\r\nConnection: close\r\nContent-Length: {}", body.len());
        stream.write_all(format!("HTTP/1.1 200 OK\r\n{head}\r\n\r\n{body}").as_bytes())
    }
}

impl Drop for Switch<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

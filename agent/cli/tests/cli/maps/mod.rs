//! Maps and live location, through the binary.

mod fetch;
mod imports;
pub mod sources;

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Command, Output},
    sync::mpsc,
    thread,
};

use serde_json::Value as Json;

use crate::bed::{self, BIFROST};

/// The path of a real file. None means that the test is skipped.
pub fn sample(name: &str) -> Option<String> {
    let path = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../../shared/data").join(name);
    if path.exists() { Some(path.display().to_string()) } else { bed::skip(&format!("{name} is missing")) }
}

/// Runs in `folder`. No test may fall back on a public server, or go through a proxy.
fn run(folder: &Path, words: &str, more: &[&str]) -> Output {
    let mut command = Command::new(BIFROST);
    command.envs([("BIFROST_OVERPASS", "not a URL"), ("BIFROST_NOMINATIM", "not a URL"), ("NO_PROXY", "*")]);
    command.current_dir(folder).args(words.split(' ')).args(more).output().unwrap()
}

fn report(output: Output) -> Json {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[track_caller]
fn assert_fails(output: Output, status: i32, cause: &str) {
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(status) && said.contains(cause), "{}: {said}", output.status);
}

/// Gives each answer (a status with any headers, and a body) to one request, and passes the requests on.
fn serve(listener: TcpListener, answers: Vec<(&'static str, String)>) -> mpsc::Receiver<String> {
    let (sender, requests) = mpsc::channel();
    thread::spawn(move || {
        for (status, body) in answers {
            let mut stream = BufReader::new(listener.accept().unwrap().0);
            let mut request = String::new();
            while !request.ends_with("\r\n\r\n") && stream.read_line(&mut request).unwrap() > 0 {}
            let length = request
                .to_lowercase()
                .lines()
                .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
            stream.by_ref().take(length.unwrap_or(0)).read_to_string(&mut request).unwrap();
            let _ = sender.send(request);
            write!(
                stream.get_mut(),
                "HTTP/1.1 {status}\r\ncontent-length: {}\r\nconnection: close\r\n\r\n{body}",
                body.len()
            )
            .unwrap();
        }
    });
    requests
}

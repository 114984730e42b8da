//! The HTTP client's limits and redirects.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::time::Duration;

use bifrost_host::http::{self, Client, Request, Response};

/// Answers each connection with the next of `answers`, and echoes the request's head where one says ECHO.
fn serve(answers: Vec<String>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for answer in answers {
            let mut stream = BufReader::new(listener.accept().unwrap().0);
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") && stream.read_line(&mut head).unwrap() > 0 {}
            _ = write!(stream.get_mut(), "HTTP/1.1 {}", answer.replace("ECHO", &head));
        }
    });
    url
}

fn get(client: &Client, url: &str) -> Result<Response<http::Bytes>, String> {
    client.send_blocking(Request::get(url).body("".into()).unwrap()).map_err(|error| format!("{error:#}"))
}

#[test]
fn an_answer_may_be_as_long_as_the_limit_and_no_longer() {
    let url = serve([100, 101].map(|length| format!("200 OK\r\n\r\n{}", "x".repeat(length))).into());
    let client = Client { max_body: 100, ..Client::default() };
    assert_eq!(get(&client, &url).unwrap().body().len(), 100);
    assert!(get(&client, &url).unwrap_err().contains("longer than 100 bytes"));
}

#[test]
fn a_silent_server_is_given_up_on_and_named_without_its_password() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let client = Client { timeout: Duration::from_millis(50), ..Client::default() };
    assert_eq!(
        get(&client, &format!("http://ada:pw@{address}")).unwrap_err(),
        format!("{address}: no answer")
    );
}

#[test]
fn a_redirect_is_followed_only_if_that_is_asked_for() {
    let moved = "302 Found\r\nlocation: /there\r\n\r\n";
    let url = serve([moved, moved, "200 OK\r\n\r\nECHO"].map(String::from).into());
    assert_eq!(get(&Client::default(), &url).unwrap().status(), 302);
    let answer = get(&Client { redirects: 1, ..Client::default() }, &url).unwrap();
    assert!(answer.body().starts_with(b"GET /there "), "{answer:?}");
}

#[test]
fn retry_after_is_read_as_seconds_or_as_a_date() {
    let read = |text: &str| {
        let response = Response::builder().header("retry-after", text).body(()).unwrap();
        http::retry_after(&response).map(|pause| pause.as_secs())
    };
    assert_eq!(
        [read("120"), read("Sun, 06 Nov 1994 08:49:37 GMT"), read("soon")],
        [Some(120), Some(0), None]
    );
    assert!(read("Fri, 01 Jan 2100 00:00:00 GMT").unwrap() > 365 * 86_400);
}

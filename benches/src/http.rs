//! Cached responses beside a handler that returns the same bytes as a constant, over loopback.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use axum::Router;
use axum::routing::get;
use cache_runtime::Cache;
use cache_runtime::web::ResponseCacheLayer;

use crate::measure::compare;

static BODY: [u8; 1024] = [b'~'; 1024];
const CONNECTIONS: usize = 16;
const REQUESTS_EACH: usize = 1_000;

/// One thread keeps a request open on each connection, so the server is never idle.
fn thousands_per_second(server: SocketAddr, path: &str) -> f64 {
    let request = format!(
        "GET {path} HTTP/1.1\r\nhost: localhost\r\naccept: */*\r\nuser-agent: benches\r\n\r\n"
    );
    let mut connections: Vec<_> =
        (0..CONNECTIONS).map(|_| TcpStream::connect(server).unwrap()).collect();
    let (mut buffer, began) = ([0; 4096], Instant::now());
    for round in 0..=REQUESTS_EACH {
        for connection in &mut connections {
            let mut length = 0;
            while round > 0 && !buffer[..length].ends_with(&BODY) {
                let read = connection.read(&mut buffer[length..]).unwrap();
                assert!(read > 0, "the server has hung up");
                length += read;
            }
            if round < REQUESTS_EACH {
                connection.write_all(request.as_bytes()).unwrap();
            }
        }
    }
    (CONNECTIONS * REQUESTS_EACH) as f64 / began.elapsed().as_secs_f64() / 1000.0
}

pub fn run() {
    let cache = Cache::new();
    let constant = || get(async || &BODY[..]);
    let layer = ResponseCacheLayer::new(Duration::from_hours(1)).cache(cache.clone());
    let app =
        Router::new().route("/cached", constant().layer(layer)).route("/constant", constant());

    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let server = listener.local_addr().unwrap();
    runtime.spawn(axum::serve(listener, app).into_future());
    compare(
        "Requests per second for a 1 KiB body",
        "k ",
        &[
            ("ResponseCacheLayer hit", &|| thousands_per_second(server, "/cached")),
            ("a constant", &|| thousands_per_second(server, "/constant")),
        ],
    );
    assert_eq!(cache.stats().total.miss, 1);
}

//! A real server and a real client.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::WebSocketUpgrade;
use axum::http::{HeaderMap, Method};
use axum::response::IntoResponse;
use axum::response::sse::{Event, Sse};
use axum::routing::{get, post};
use behaviour_tests::{Db, eventually, heap};
use cache_runtime::Cache;
use cache_runtime::web::ResponseCacheLayer;
use futures_util::future::join_all;
use futures_util::{SinkExt, StreamExt, stream};
use tokio::io::AsyncWriteExt;
use tokio::sync::{Notify, Semaphore};
use tokio_tungstenite::tungstenite::Message;

use crate::{client, serve};

fn layer() -> ResponseCacheLayer {
    ResponseCacheLayer::new(behaviour_tests::secs(3600)).cache(Cache::new())
}

/// A server whose handlers answer only once `open` is called, so that requests surely overlap.
struct Gated {
    url: String,
    runs: Db,
    arrivals: Db,
    gate: Arc<Semaphore>,
}

impl Gated {
    async fn start(
        layer: ResponseCacheLayer,
        fields: fn(u64) -> Vec<(&'static str, String)>,
    ) -> Self {
        let (runs, arrivals, gate) = (Db::new(), Db::new(), Arc::new(Semaphore::new(0)));
        let (counted, held, arrived) = (runs.clone(), Arc::clone(&gate), arrivals.clone());
        let handler = async move |headers: HeaderMap| {
            counted.read().await;
            let run = counted.write();
            drop(held.acquire().await);
            let asker = ["authorization", "accept-language"]
                .map(|name| headers.get(name).map_or("", |it| it.to_str().unwrap()))
                .concat();
            (axum::response::AppendHeaders(fields(run)), asker)
        };
        let count = axum::middleware::map_request(move |request: axum::extract::Request| {
            let arrived = arrived.clone();
            async move { (arrived.read().await, request).1 }
        });
        Self {
            url: serve(Router::new().route("/", get(handler)).layer(layer).layer(count)).await,
            runs,
            arrivals,
            gate,
        }
    }

    async fn open_at(&self, arrivals: u64) {
        eventually("all have arrived", async || self.arrivals.reads() >= arrivals).await;
        self.gate.close();
    }

    /// Sends all at once, and gives the cookie and the body that each got.
    async fn get_all(&self, name: &str, values: &[&str]) -> Vec<String> {
        let (client, before) = (client(), self.arrivals.reads());
        let get = async |value: &&str| {
            let request = client.get(&self.url);
            let response = if value.is_empty() { request } else { request.header(name, *value) }
                .send()
                .await
                .unwrap();
            let cookie = response
                .headers()
                .get("set-cookie")
                .map_or("", |it| it.to_str().unwrap())
                .to_owned();
            cookie + &response.text().await.unwrap()
        };
        tokio::join!(join_all(values.iter().map(get)), self.open_at(before + values.len() as u64)).0
    }
}

#[tokio::test]
async fn two_hundred_requests_for_a_cold_url_run_the_handler_once() {
    let server = Gated::start(layer(), |_| Vec::new()).await;
    assert_eq!((server.get_all("x", &[""; 200]).await.len(), server.runs.reads()), (200, 1));
}

#[tokio::test]
async fn a_client_that_disconnects_harms_no_other() {
    let server = Gated::start(layer(), |_| Vec::new()).await;
    let host = server.url.trim_start_matches("http://");
    let mut leader = tokio::net::TcpStream::connect(host).await.unwrap();
    leader.write_all(format!("GET / HTTP/1.1\r\nhost: {host}\r\n\r\n").as_bytes()).await.unwrap();
    eventually("its handler runs", async || server.runs.reads() == 1).await;
    let waiters: Vec<_> = (0..10).map(|_| tokio::spawn(client().get(&server.url).send())).collect();
    eventually("the others wait", async || server.arrivals.reads() == 11).await;
    drop(leader);
    eventually("one has taken over", async || server.runs.reads() == 2).await;
    server.gate.close();
    assert!(
        join_all(waiters)
            .await
            .into_iter()
            .all(|response| response.unwrap().unwrap().status() == 200)
    );
    assert_eq!(server.runs.reads(), 2);
}

#[tokio::test]
async fn each_of_several_clients_at_once_gets_what_is_its_own() {
    let cookies = Gated::start(layer(), |run| vec![("set-cookie", format!("id={run}"))]).await;
    let mut seen = cookies.get_all("x", &[""; 3]).await;
    seen.sort();
    assert_eq!(seen, ["id=1", "id=2", "id=3"]);

    let by_language = layer().vary(|parts| parts.headers.contains_key("accept-language"));
    let cases = [
        (Gated::start(layer(), |_| Vec::new()).await, "authorization", 9),
        (Gated::start(by_language, |_| Vec::new()).await, "authorization", 3),
        (
            Gated::start(layer(), |_| vec![("vary", "Accept-Language".into())]).await,
            "accept-language",
            3,
        ),
    ];
    for (server, name, runs) in cases {
        let askers = ["a", "b", "a", "", "b"];
        assert_eq!(
            [server.get_all(name, &askers).await, server.get_all(name, &askers).await],
            [askers; 2]
        );
        assert_eq!(server.runs.reads(), runs, "{name}");
    }
}

#[tokio::test]
async fn head_then_get_and_reordered_queries() {
    let site = crate::Site::new(layer(), &[]);
    let (url, client) = (serve(site.router).await, client());
    assert_eq!(client.head(&url).send().await.unwrap().status(), 200);
    for (query, expected) in
        [("", "2"), ("?a=1&b=2", "3"), ("?b=2&a=1", "3"), ("?a=1&a=2", "4"), ("?a=2&a=1", "5")]
    {
        assert_eq!(
            client.get(format!("{url}/{query}")).send().await.unwrap().text().await.unwrap(),
            expected
        );
    }
}

#[tokio::test]
async fn odd_json_reaches_the_handler_byte_for_byte_and_gets_its_own_answer() {
    let url = serve(
        Router::new()
            .route("/", post(async |body: Bytes| body))
            .layer(layer().methods([Method::POST])),
    )
    .await;
    let deep = |inner: &str| {
        ["[".repeat(100_000), inner.into(), "]".repeat(100_000)].concat().into_bytes()
    };
    let (json, latin) = ("application/json", "application/json; charset=iso-8859-1");
    let bodies = [
        (json, br#"{"a":1,"b":2}"#.to_vec()),
        (json, b"\xef\xbb\xbf{\"a\":1,\"b\":2}".to_vec()),
        (latin, br#"{"b":2,"a":1}"#.to_vec()),
        (latin, b"{\"a\":\"\xe9\"}".to_vec()),
        (latin, b"{\"a\":\"\xe8\"}".to_vec()),
        ("application/json; charset=utf-16", b"{\0}\0".to_vec()),
        (json, br#"{"a":2}"#.to_vec()),
        (json, br#"{"a":1,"a":2}"#.to_vec()),
        (json, br#"{"a":2,"a":1}"#.to_vec()),
        (json, br#"{"a":1,"\u0061":2}"#.to_vec()),
        (json, br#"{"\u0061":2,"a":1}"#.to_vec()),
        (json, br#"{"id":9007199254740992}"#.to_vec()),
        (json, br#"{"id":9007199254740993}"#.to_vec()),
        (json, deep("1")),
        (json, deep("2")),
    ];
    let post = async |media, body| {
        client().post(&url).header("content-type", media).body(body).send().await.unwrap()
    };
    for expected in ["MISS", "HIT"] {
        for (media, body) in &bodies {
            let response = post(*media, body.clone()).await;
            assert_eq!(response.headers()["x-cache"], expected);
            assert!(response.bytes().await.unwrap() == body);
        }
    }
    assert_eq!(post(json, br#"{ "b": 2, "a": 1 }"#.into()).await.headers()["x-cache"], "HIT");
}

#[tokio::test]
async fn each_piece_of_a_stream_arrives_before_the_next_is_made() {
    for is_event_stream in [true, false] {
        let next = Arc::new(Notify::new());
        let told = Arc::clone(&next);
        let handler = async move || {
            let pieces = stream::unfold((0, told), async |(number, next)| {
                (next.notified().await, Some((number.to_string(), (number + 1, next)))).1
            });
            if is_event_stream {
                Sse::new(pieces.map(|piece| Ok::<_, Infallible>(Event::default().data(piece))))
                    .into_response()
            } else {
                Body::from_stream(pieces.map(Ok::<_, Infallible>)).into_response()
            }
        };
        let url = serve(Router::new().route("/", get(handler)).layer(layer())).await;
        let mut response = client().get(url).send().await.unwrap();
        for number in 0..3 {
            next.notify_one();
            assert!(
                String::from_utf8_lossy(&response.chunk().await.unwrap().unwrap())
                    .contains(&number.to_string())
            );
        }
    }
}

#[tokio::test]
async fn a_websocket_passes_through() {
    let echo = async |upgrade: WebSocketUpgrade| {
        upgrade.on_upgrade(async |mut socket| {
            while let Some(Ok(message)) = socket.recv().await {
                drop(socket.send(message).await);
            }
        })
    };
    let url = serve(Router::new().route("/", get(echo)).layer(layer())).await.replace("http", "ws");
    for text in ["one", "two"] {
        let (mut socket, _) = tokio_tungstenite::connect_async(&url).await.unwrap();
        socket.send(Message::text(text)).await.unwrap();
        assert_eq!(socket.next().await.unwrap().unwrap(), Message::text(text));
    }
}

#[tokio::test]
async fn a_hundred_megabytes_pass_through_both_ways_in_bounded_memory() {
    const SIZE: usize = 100_000_000;
    static CHUNK: [u8; 50_000] = [7; 50_000];
    fn chunks() -> impl futures_util::Stream<Item = Result<Bytes, Infallible>> {
        stream::repeat(Ok(Bytes::from_static(&CHUNK))).take(SIZE / CHUNK.len())
    }
    async fn count<E: std::fmt::Debug>(
        body: impl futures_util::Stream<Item = Result<Bytes, E>>,
    ) -> usize {
        body.fold(0, async |sum, chunk| sum + chunk.unwrap().len()).await
    }
    let download = async || ([("content-length", SIZE)], Body::from_stream(chunks()));
    let upload = async |body: Body| count(body.into_data_stream()).await.to_string();
    let url = serve(
        Router::new()
            .route("/", get(download).post(upload))
            .layer(layer().methods([Method::GET, Method::POST])),
    )
    .await;
    let books = heap::measure(async {
        assert_eq!(count(client().get(&url).send().await.unwrap().bytes_stream()).await, SIZE);
        let sized = client().post(&url).header("content-length", SIZE);
        for request in [sized, client().post(&url)] {
            let response = request.body(reqwest::Body::wrap_stream(chunks())).send().await.unwrap();
            assert_eq!(response.text().await.unwrap(), SIZE.to_string());
        }
    });
    let books = Box::pin(books).await;
    assert!(books.peak < 8 << 20, "{books:?}");
}

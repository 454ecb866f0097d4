//! The layer among other middleware.

use std::convert::Infallible;

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::Method;
use axum::response::Response;
use axum::routing::get;
use axum::{Router, middleware};
use behaviour_tests::{Db, heap, paused, secs, timed, wait};
use cache_runtime::Cache;
use futures_util::future::join_all;
use tower::{ServiceBuilder, ServiceExt};
use tower_http::compression::CompressionLayer;
use tower_http::cors::{AllowOrigin, CorsLayer};
use tower_http::services::ServeFile;
use tower_http::timeout::RequestBodyTimeoutLayer;

use crate::{Fields, client, layer, request, send, serve};

fn text() -> Router {
    Router::new().route("/", get(async || "words ".repeat(50)))
}

#[test]
fn a_hit_looks_to_outer_layers_as_a_miss_does() {
    async fn sign(response: Response) -> Response {
        let (parts, body) = response.into_parts();
        let signed = [&to_bytes(body, 999).await.unwrap()[..], b"signed"].concat();
        Response::from_parts(parts, signed.into())
    }
    paused(async |_| {
        let router = text().layer(layer()).layer(middleware::map_response(sign));
        let mut pages = [
            send(&router, request("GET /", &[], ())).await,
            send(&router, request("GET /", &[], ())).await,
        ];
        assert_eq!((pages[1].header("x-cache"), pages[1].header("content-length")), ("HIT", "306"));
        for page in &mut pages {
            page.headers.remove("x-cache");
            page.headers.remove("cache-status");
        }
        assert_eq!(pages[0].headers, pages[1].headers);
    });
}

#[tokio::test]
async fn a_body_whose_size_is_only_in_the_fields_is_cached() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, [b'x'; 700]).unwrap();
    let layer = layer().cache(Cache::new()).methods([Method::GET, Method::POST]);
    let router = Router::new()
        .route_service("/file", ServeFile::new(&file))
        .route("/echo", axum::routing::any(async |body: String| body))
        .layer(layer)
        .layer(RequestBodyTimeoutLayer::new(secs(60)));
    let (url, http2) = (serve(router).await, http2_client());
    for (client, expected) in [(client(), "MISS"), (client(), "HIT"), (http2, "HIT")] {
        let requests = [
            (client.get(format!("{url}/file")), 700),
            (client.get(format!("{url}/echo")), 0),
            (client.post(format!("{url}/echo")).body("abc"), 3),
        ];
        for (request, length) in requests {
            let response = request.send().await.unwrap();
            assert_eq!(response.headers()["x-cache"], expected, "{}", response.url());
            assert_eq!(response.bytes().await.unwrap().len(), length);
        }
    }
}

fn http2_client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().http2_prior_knowledge().build().unwrap()
}

#[test]
fn a_body_that_is_not_as_long_as_its_fields_say_is_passed_on_and_not_stored() {
    for declared in ["2", "9"] {
        paused(async |cache| {
            let chunks = || futures_util::stream::iter(["ab", "c"].map(Ok::<_, Infallible>));
            let handler =
                async move || ([("content-length", declared)], Body::from_stream(chunks()));
            let router = Router::new().route("/", get(handler)).layer(layer());
            assert_eq!(
                (&*send(&router, request("GET /", &[], ())).await.body, cache.len()),
                ("abc", 0)
            );
        });
    }
}

#[test]
fn only_a_request_that_needs_the_inner_service_takes_a_place_in_its_limit() {
    paused(async |_| {
        let db = Db::new();
        let reader = db.clone();
        let handler = tower::service_fn(move |_: Request| {
            let db = reader.clone();
            async move { Ok::<_, Infallible>(Response::new(Body::from(db.read().await.to_string()))) }
        });
        let service = ServiceBuilder::new().layer(layer()).concurrency_limit(4).service(handler);
        let get = async |line: &str| timed(service.clone().oneshot(request(line, &[], ()))).await.1;
        get("GET /warm").await;
        db.set_delay(secs(10));
        let later = async {
            wait(1.0).await;
            (get("GET /warm").await, get("GET /cold").await)
        };
        assert_eq!(tokio::join!(join_all(["GET /slow"; 4].map(get)), later).1, (0, 10));
        join_all((0..9).map(async |number| get(&format!("GET /{number}")).await)).await;
        assert_eq!(db.most_at_once(), 4);
    });
}

#[tokio::test]
async fn a_304_and_a_head_hit_describe_the_200_behind_compression() {
    let url = serve(text().layer(layer().cache(Cache::new())).layer(CompressionLayer::new())).await;
    let encodings: [Fields<'_>; 2] = [&[("accept-encoding", "gzip")], &[]];
    for (client, fields) in
        [client(), http2_client()].iter().flat_map(|it| encodings.map(|fields| (it, fields)))
    {
        let send = async |request: reqwest::RequestBuilder| {
            let response = fields
                .iter()
                .fold(request, |it, (name, value)| it.header(*name, *value))
                .send()
                .await
                .unwrap();
            let vary = response.headers().get_all("vary").iter().map(|it| it.to_str().unwrap());
            let vary = vary.collect::<Vec<_>>().join(", ");
            (response.status(), vary, response.headers().clone(), response.bytes().await.unwrap())
        };
        let (_, vary, full, _) = send(client.get(&url)).await;
        assert_eq!(vary, "authorization, cookie, accept-encoding");
        for (request, expected) in [
            (client.head(&url), 200),
            (client.get(&url).header("if-none-match", &full["etag"]), 304),
        ] {
            let (status, own_vary, headers, body) = send(request).await;
            assert_eq!(
                (status.as_u16(), &own_vary, body.len()),
                (expected, &vary, 0),
                "{fields:?}"
            );
            assert_eq!(
                (&headers["etag"], &headers["cache-control"]),
                (&full["etag"], &full["cache-control"])
            );
            assert!(
                headers.get("content-length").is_none_or(|length| length == "300"),
                "{headers:?}"
            );
        }
    }
}

#[tokio::test]
async fn the_heap_stays_within_twice_the_budget_under_large_fields_and_long_paths() {
    const BUDGET: usize = 2 << 20;
    for (padding, path) in [(60_000, 0), (0, 8_000), (0, 0)] {
        let cache = Cache::builder().max_bytes(BUDGET).build();
        let cors = CorsLayer::new().allow_origin(AllowOrigin::mirror_request());
        let router =
            Router::new().fallback(async || "ok").layer(cors).layer(layer().cache(cache.clone()));
        let (url, client) = (serve(router).await, client());
        let visit = async |number: usize| {
            let request = client.get(format!("{url}/{number}/{}", "a".repeat(path)));
            let request = request
                .header("origin", "https://a.example")
                .header("x-padding", "b".repeat(padding));
            request.send().await.unwrap().bytes().await.unwrap();
        };
        visit(0).await;
        let books = Box::pin(heap::measure(async {
            for number in 1..3000 {
                visit(number).await;
            }
        }));
        let books = books.await;
        assert!(
            cache.stats().total.evicted > 0 && books.live < 2 * BUDGET.cast_signed(),
            "{padding} {path} {books:?}"
        );
    }
}

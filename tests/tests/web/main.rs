//! The web layers: their rules on a paused clock, and over real servers on loopback.

mod announced;
mod downstream;
mod frameworks;
mod keys;
mod lifetimes;
mod middleware;
mod model;
mod options;
mod outages;
mod privacy;
mod released;
mod variants;
mod wire;

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::Response;
use behaviour_tests::{Db, heap, secs};
use cache_runtime::web::ResponseCacheLayer;
use tower::ServiceExt;

#[global_allocator]
static HEAP: heap::Counting = heap::Counting;

type Fields<'a> = &'a [(&'a str, &'a str)];

fn layer() -> ResponseCacheLayer {
    ResponseCacheLayer::new(secs(30))
}

/// A handler whose body is the number of its run, behind the layer.
#[derive(Clone)]
struct Site {
    router: Router,
    db: Db,
}

#[derive(Debug)]
struct Page {
    status: StatusCode,
    headers: HeaderMap,
    body: String,
}

impl Page {
    fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// As in `HIT 1`.
    fn summary(&self) -> String {
        format!("{} {}", self.header("x-cache"), self.body).trim().into()
    }
}

impl Site {
    /// Each response has these fields. A `status` among them, or in the request, is its status.
    fn new(layer: ResponseCacheLayer, fields: Fields<'static>) -> Self {
        let (db, runs) = (Db::new(), Arc::new(std::sync::atomic::AtomicU64::new(0)));
        let reader = db.clone();
        let handler = move |request: Request| {
            let (db, run) =
                (reader.clone(), runs.fetch_add(1, std::sync::atomic::Ordering::SeqCst) + 1);
            async move {
                let mut response = Response::new(Body::from(run.to_string()));
                for (name, value) in fields {
                    response
                        .headers_mut()
                        .append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
                }
                if let Some(status) =
                    request.headers().get("status").or(response.headers().get("status")).cloned()
                {
                    *response.status_mut() = StatusCode::from_bytes(status.as_bytes()).unwrap();
                }
                if db.try_read().await.is_err() {
                    *response.status_mut() = StatusCode::BAD_GATEWAY;
                }
                Ok::<_, Infallible>(response)
            }
        };
        Self { router: Router::new().fallback_service(tower::service_fn(handler)).layer(layer), db }
    }

    async fn send(&self, line: &str, fields: Fields<'_>, body: impl Into<Body>) -> Page {
        send(&self.router, request(line, fields, body)).await
    }

    async fn get(&self, uri: &str, fields: Fields<'_>) -> String {
        self.send(&format!("GET {uri}"), fields, ()).await.summary()
    }
}

fn request(line: &str, fields: Fields<'_>, body: impl Into<Body>) -> Request {
    let (method, uri) = line.split_once(' ').unwrap();
    let request =
        fields.iter().fold(Request::builder().method(method).uri(uri), |it, (name, value)| {
            it.header(*name, *value)
        });
    request.body(body.into()).unwrap()
}

async fn send(router: &Router, request: Request) -> Page {
    let (parts, body) = router.clone().oneshot(request).await.unwrap().into_parts();
    let body = String::from_utf8_lossy(&to_bytes(body, usize::MAX).await.unwrap()).into();
    Page { status: parts.status, headers: parts.headers, body }
}

/// Serves until the test's runtime ends, and returns the URL.
async fn serve(router: Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, router).into_future());
    url
}

fn client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().timeout(secs(120)).build().unwrap()
}

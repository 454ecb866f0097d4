//! Random options, handlers and requests. Each handler reads only what the key covers, so the answer
//! must be the same without the layer, through it, and through a cache that obeys its fields.

use std::collections::HashMap;
use std::convert::Infallible;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::Response;
use behaviour_tests::{MapStore, paused, secs, seeded, wait};
use cache_runtime::web::ResponseCacheLayer;
use proptest::prelude::*;
use tokio::time::Instant;

use crate::{Page, layer, request, send};

/// The request fields, each of which is absent or has one of two values.
const FIELDS: [(&str, [&str; 2]); 6] = [
    ("authorization", ["a", "b"]),
    ("cookie", ["_ga=1", "_ga=2; s=1"]),
    ("accept-language", ["en", "de"]),
    ("x-user", ["ada", "bob"]),
    ("x-tenant", ["1", "2"]),
    ("beta", ["", "yes"]),
];
const TARGETS: [&str; 5] = ["/a", "/a?utm=1", "/a?id=1", "/a?id=1&utm=2", "/b"];

/// A set of these, by their bits.
#[derive(Clone, Copy, Debug)]
struct Setup(u16);

#[derive(Clone, Copy)]
enum Has {
    Public,
    IgnoreCredentials,
    VaryHeaders,
    VaryClosure,
    User,
    Ignores,
    Statuses,
    Swr,
    Remote,
    Post,
    ResponseVary,
    ResponsePrivate,
    ResponseModified,
}

impl Setup {
    fn has(self, part: Has) -> bool {
        self.0 >> part as u16 & 1 == 1
    }

    fn layer(self) -> ResponseCacheLayer {
        type Set = fn(ResponseCacheLayer) -> ResponseCacheLayer;
        fn field(headers: &HeaderMap, name: &str) -> Option<Vec<u8>> {
            headers.get(name).map(|it| it.as_bytes().to_vec())
        }
        let options: [(Has, Set); 10] = [
            (Has::Public, ResponseCacheLayer::public),
            (Has::IgnoreCredentials, ResponseCacheLayer::ignore_credentials),
            (Has::VaryHeaders, |it| it.vary_headers(["accept-language"])),
            (Has::VaryClosure, |it| it.vary(|parts| field(&parts.headers, "x-tenant"))),
            (Has::User, |it| it.user(|parts| field(&parts.headers, "x-user"))),
            (Has::Ignores, |it| it.ignore_cookies(["_g*"]).ignore_query(["utm"])),
            (Has::Statuses, |it| it.statuses([200, 404])),
            (Has::Swr, |it| it.swr(secs(30))),
            (Has::Remote, |it| it.remote().local_ttl(secs(0)).cache(MapStore::default().cache())),
            (Has::Post, |it| it.methods([Method::GET, Method::POST])),
        ];
        options
            .into_iter()
            .filter(|(part, _)| self.has(*part))
            .fold(layer(), |layer, (_, set)| set(layer))
    }

    async fn handle(self, request: Request) -> Response {
        let (parts, body) = request.into_parts();
        let reads_credentials = !self.has(Has::IgnoreCredentials) && !self.has(Has::User);
        let reads = [
            reads_credentials,
            reads_credentials,
            self.has(Has::VaryHeaders),
            self.has(Has::User),
            self.has(Has::VaryClosure),
            self.has(Has::ResponseVary),
        ];
        let read = |text: &str, separator| {
            let is_read = |it: &&str| {
                !(self.has(Has::Ignores) && (it.starts_with("_ga") || it.starts_with("utm")))
            };
            Some(text.split(separator).filter(is_read).collect::<Vec<_>>().concat())
                .filter(|it| !it.is_empty() || text.is_empty())
        };
        let values = FIELDS.iter().zip(reads).filter(|(_, is_read)| *is_read);
        let values: Vec<_> = values
            .map(|((name, _), _)| read(parts.headers.get(*name)?.to_str().unwrap(), "; "))
            .collect();
        let (path, query) = (parts.uri.path(), parts.uri.query().and_then(|it| read(it, "&")));
        let text = format!(
            "{} {path} {query:?} {values:?} {:?}",
            parts.method,
            to_bytes(body, 9).await.unwrap()
        );

        let fields = [
            (Has::ResponseVary, "vary", "Beta"),
            (Has::ResponsePrivate, "cache-control", "private"),
            (Has::ResponseModified, "last-modified", "Sun, 06 Nov 1994 08:49:37 GMT"),
        ];
        let response = Response::builder().status(if path == "/b" { 404 } else { 200 });
        let fields = fields.into_iter().filter(|(part, ..)| self.has(*part));
        fields
            .fold(response, |it, (_, name, value)| it.header(name, value))
            .body(Body::from(text))
            .unwrap()
    }
}

/// A cache that reuses all that RFC 9111 lets it, and asks again with the validators that it has.
struct Downstream {
    is_shared: bool,
    /// By target, with the request's fields and the time of arrival.
    kept: HashMap<String, (HeaderMap, Instant, Page)>,
}

impl Downstream {
    async fn send(&mut self, upstream: &Router, mut request: Request) -> (StatusCode, String) {
        let (target, fields) = (request.uri().to_string(), request.headers().clone());
        let is_get = request.method() == Method::GET;
        let kept = self.kept.get(&target).filter(|(earlier, _, page)| {
            let names =
                page.headers.get_all("vary").iter().flat_map(|it| it.to_str().unwrap().split(", "));
            is_get && names.into_iter().all(|name| earlier.get(name) == fields.get(name))
        });
        if let Some((_, arrived, page)) = kept {
            let max_age = page
                .header("cache-control")
                .split_once("max-age=")
                .map_or(0, |(_, it)| it.parse().unwrap());
            if arrived.elapsed().as_secs() + page.header("age").parse().unwrap_or(0) < max_age {
                return (page.status, page.body.clone());
            }
            for (validator, condition) in
                [("etag", "if-none-match"), ("last-modified", "if-modified-since")]
            {
                page.headers
                    .get(validator)
                    .map(|it| request.headers_mut().insert(condition, it.clone()));
            }
        }
        let page = send(upstream, request).await;
        if let Some((_, _, kept)) = kept.filter(|_| page.status == 304) {
            return (kept.status, kept.body.clone());
        }
        let answer = (page.status, page.body.clone());
        if is_get && !(self.is_shared && page.header("cache-control").contains("private")) {
            self.kept.insert(target, (fields, Instant::now(), page));
        }
        answer
    }
}

#[derive(Clone, Debug)]
struct Step {
    target: usize,
    /// For each of [`FIELDS`], which value it has, if any.
    values: [Option<bool>; FIELDS.len()],
    post: Option<&'static str>,
    reloads: bool,
    pause: u8,
}

impl Step {
    fn request(&self) -> Request {
        let values = FIELDS.iter().zip(self.values);
        let values =
            values.filter_map(|((name, values), which)| Some((*name, values[usize::from(which?)])));
        let fields: Vec<_> =
            values.chain(self.reloads.then_some(("cache-control", "no-cache"))).collect();
        let method = if self.post.is_some() { "POST" } else { "GET" };
        request(
            &format!("{method} {}", TARGETS[self.target]),
            &fields,
            self.post.unwrap_or_default(),
        )
    }
}

fn step() -> impl Strategy<Value = Step> {
    let value = |share| prop::option::weighted(share, any::<bool>());
    let values = [value(0.15), value(0.25), value(0.3), value(0.8), value(0.3), value(0.4)];
    let post = prop::option::weighted(0.1, prop::sample::select(&["x", "y"][..]));
    let pause = prop_oneof![9 => Just(0), 1 => 0..40_u8];
    (0..TARGETS.len(), values, post, prop::bool::weighted(0.1), pause).prop_map(
        |(target, values, post, reloads, pause)| Step { target, values, post, reloads, pause },
    )
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn no_cache_changes_an_answer(setup in any::<u16>().prop_map(Setup), steps in prop::collection::vec(step(), 60)) {
        paused(async |_| {
            let handler = tower::service_fn(move |request| async move { Ok::<_, Infallible>(setup.handle(request).await) });
            let plain = Router::new().fallback_service(handler);
            let cached = plain.clone().layer(setup.layer());
            let mut caches = [false, true].map(|is_shared| Downstream { is_shared, kept: HashMap::new() });
            for step in steps {
                wait(step.pause.into()).await;
                let (truth, page) = (send(&plain, step.request()).await, send(&cached, step.request()).await);
                let truth = (truth.status, truth.body);
                assert_eq!((page.status, page.body), truth, "{step:?}");
                for cache in &mut caches {
                    assert_eq!(cache.send(&cached, step.request()).await, truth, "{step:?}");
                }
            }
        });
    }
}

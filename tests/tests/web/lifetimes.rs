//! How long a response answers, and what ends that.

use axum::Router;
use axum::http::Method;
use axum::routing::get;
use behaviour_tests::{
    Db, MapStore, Trouble, assert_faults, paused, paused_with, secs, timed, wait,
};
use cache_runtime::{Cache, Error, cached_query, control};
use tower::{Layer, ServiceBuilder, ServiceExt};

use crate::{Fields, Site, layer, request, send};

#[test]
fn the_layer_sets_its_three_fields() {
    paused(async |_| {
        let cases: [(_, Fields<'static>, _); 5] = [
            (layer(), &[], ["HIT", "7", "private, max-age=30"]),
            (layer().vary(|_| ()), &[], ["HIT", "7", "private, no-cache"]),
            (
                layer(),
                &[("cache-control", "public, max-age=99")],
                ["HIT", "7", "public, max-age=99"],
            ),
            (layer(), &[("age", "100")], ["HIT", "107", "private, max-age=130"]),
            (layer().headers(false), &[], ["", "", ""]),
        ];
        for (layer, fields, expected) in cases {
            let site = Site::new(layer, fields);
            assert_eq!(site.send("GET /", &[], ()).await.header("cache-control"), expected[2]);
            wait(7.5).await;
            let page = site.send("GET /", &[], ()).await;
            assert_eq!(
                (["x-cache", "age", "cache-control"].map(|name| page.header(name)), &*page.body),
                (expected, "1")
            );
        }
    });
}

#[test]
fn a_responses_shorter_lifetime_wins() {
    let cases: [(Fields<'static>, f64); 5] = [
        (&[("cache-control", "max-age=5")], 5.0),
        (&[("cache-control", "max-age=99999999999999999999999")], 30.0),
        (&[("cache-control", "max-age=1, s-maxage=5")], 5.0),
        (&[("cache-control", "max-age=8"), ("age", "3")], 5.0),
        (
            &[
                ("date", "Fri, 01 Jan 2100 08:49:37 GMT"),
                ("expires", "Fri, 01 Jan 2100 08:49:42 GMT"),
            ],
            5.0,
        ),
    ];
    for (fields, lifetime) in cases {
        paused(async |_| {
            let site = Site::new(layer(), fields);
            site.get("/", &[]).await;
            wait(lifetime - 0.1).await;
            assert_eq!(
                (site.get("/", &[]).await, wait(0.1).await, site.get("/", &[]).await),
                ("HIT 1".into(), (), "MISS 2".into()),
                "{fields:?}"
            );
        });
    }
}

#[test]
fn a_stale_response_answers_while_the_request_is_replayed_unless_it_forbids_that() {
    paused(async |_| {
        let (site, strict) = (
            Site::new(layer().swr(secs(10)), &[]),
            Site::new(layer().swr(secs(10)), &[("cache-control", "must-revalidate")]),
        );
        tokio::join!(site.get("/", &[]), strict.get("/", &[]));
        site.db.set_delay(secs(2));
        wait(31.0).await;
        assert_eq!(timed(site.get("/", &[])).await, ("STALE 1".into(), 0));
        wait(3.0).await;
        assert_eq!([site.get("/", &[]).await, strict.get("/", &[]).await], ["HIT 2", "MISS 2"]);
    });
}

#[test]
fn a_replay_is_not_conditional_and_waits_until_the_service_is_ready() {
    paused(async |_| {
        let db = Db::new();
        let handler = tower::service_fn(move |request: axum::extract::Request| {
            let status = if request.headers().contains_key("if-none-match") { 304 } else { 200 };
            std::future::ready(
                axum::http::Response::builder().status(status).body(db.write().to_string()),
            )
        });
        let service = ServiceBuilder::new()
            .layer(layer().swr(secs(10)))
            .concurrency_limit(1)
            .service(handler);
        let get = async |fields| {
            service.clone().oneshot(request("GET /", fields, ())).await.unwrap().headers()["x-cache"].clone()
        };
        get(&[]).await;
        wait(31.0).await;
        assert_eq!(get(&[("if-none-match", "x")]).await, "STALE");
        wait(1.0).await;
        assert_eq!(get(&[]).await, "HIT");
    });
}

#[test]
fn a_fallback_covers_5xx_and_nothing_else() {
    paused(async |_| {
        let site = Site::new(layer().fallback(secs(60)), &[]);
        site.get("/", &[]).await;
        wait(40.0).await;
        site.db.set_down(true);
        let covered = site.send("GET /", &[], ()).await;
        assert_eq!(
            (covered.status.as_u16(), &*covered.summary(), covered.header("age")),
            (200, "STALE 1", "40")
        );
        site.db.set_down(false);
        assert_eq!(site.send("GET /", &[("status", "404")], ()).await.status, 404);
        site.db.set_down(true);
        assert_eq!(site.send("GET /", &[], ()).await.status, 502);
    });
}

#[test]
fn a_client_can_reload_the_response_but_not_the_calls_behind_it() {
    #[cached_query(ttl = "1h")]
    async fn nested() {}
    paused(async |cache| {
        let site = Site::new(layer(), &[]);
        site.get("/", &[]).await;
        for (run, field) in (2..).zip([
            ("cache-control", "No-Cache"),
            ("cache-control", "max-age=0"),
            ("pragma", "no-cache"),
        ]) {
            assert_eq!(
                [site.get("/", &[field]).await, site.get("/", &[]).await],
                [format!("MISS {run}"), format!("HIT {run}")]
            );
        }
        let deaf = Site::new(layer().ignore_client_directives(), &[]);
        assert_eq!(
            [
                deaf.get("/", &[("cache-control", "no-store")]).await,
                deaf.get("/", &[("cache-control", "no-cache")]).await
            ],
            ["MISS 1", "HIT 1"]
        );

        let (router, local) =
            (Router::new().route("/", get(nested)).layer(layer()), cache.stats().total.local);
        for _ in 0..2 {
            send(&router, request("GET /", &[("cache-control", "no-cache")], ())).await;
        }
        assert_eq!(cache.stats().total.local, local + 1);
    });
}

#[test]
fn a_successful_unsafe_request_drops_its_uri_unless_its_method_is_cached() {
    paused(async |_| {
        let site = Site::new(
            layer()
                .methods([Method::GET, Method::POST])
                .vary(|parts| parts.headers.contains_key("beta")),
            &[],
        );
        let all = async || {
            [
                site.get("/a?x=1&y=2", &[]).await,
                site.get("/a?x=1&y=2", &[("beta", "")]).await,
                site.get("/b", &[]).await,
            ]
        };
        all().await;
        site.send("PUT /a?x=1&y=2", &[("status", "403")], ()).await;
        site.send("POST /a?x=1&y=2", &[], ()).await;
        assert_eq!(all().await, ["HIT 1", "HIT 2", "HIT 3"]);
        site.send("DELETE /a?y=2&x=1", &[("status", "303"), ("cookie", "a=1")], ()).await;
        assert_eq!(all().await, ["MISS 7", "MISS 8", "HIT 3"]);
    });
}

#[test]
fn responses_are_invalidated_by_request_predicate_and_prefix() {
    paused(async |cache| {
        let layer = layer().prefix("pages");
        let site = Site::new(layer.clone(), &[("vary", "beta")]);
        let all = async || {
            [
                site.get("/a?q", &[]).await,
                site.get("/a?q", &[("beta", "")]).await,
                site.get("/b", &[]).await,
            ]
        };
        all().await;
        layer.invalidate(&request("GET /a?q", &[], ()).into_parts().0, b"").await.unwrap();
        assert_eq!(all().await, ["MISS 4", "MISS 5", "HIT 3"]);
        let is_a = |entry: &cache_runtime::EntryInfo<'_>| {
            (entry.method(), entry.path(), entry.prefix())
                == (Some("GET"), Some("/a"), Some("pages"))
        };
        assert_eq!(cache.invalidate_where(is_a).await.unwrap(), 2);
        assert_eq!(all().await, ["MISS 6", "MISS 7", "HIT 3"]);
        cache.invalidate_prefix("pages").await.unwrap();
        assert_eq!(all().await, ["MISS 8", "MISS 9", "MISS 10"]);
    });
}

#[test]
fn a_repository_write_drops_the_responses_built_from_it_and_a_handler_has_control() {
    #[cached_query(ttl = "1h", tags = ["user:7"], skip(db))]
    async fn user(db: Db) -> String {
        db.read().await.to_string()
    }
    paused(async |_| {
        let (db, cache) = (Db::new(), Cache::new());
        let reader = db.clone();
        let router = Router::new()
            .route("/user", get(move || user(reader.clone())))
            .route("/short", get(async || control::set_ttl(secs(2))))
            .route("/secret", get(async || control::no_store()))
            .layer(layer().cache(cache.clone()));
        let get = async |uri: &str| send(&router, request(&format!("GET {uri}"), &[], ())).await;
        get("/user").await;
        db.write();
        assert_eq!(get("/user").await.summary(), "HIT 0");
        cache.invalidate_tag("user:7").await.unwrap();
        assert_eq!(get("/user").await.summary(), "MISS 1");
        assert_eq!(
            [
                get("/short").await.header("cache-control"),
                get("/secret").await.header("cache-control")
            ],
            ["private, max-age=2", ""]
        );
        wait(2.0).await;
        assert_eq!(
            [get("/short").await.summary(), get("/secret").await.summary()],
            ["MISS", "MISS"]
        );
    });
}

#[test]
fn should_cache_and_the_size_limit_keep_a_response_out() {
    paused(async |_| {
        let site = Site::new(layer().should_cache(|response| response.body() != "1"), &[]);
        assert_eq!(
            [site.get("/", &[]).await, site.get("/", &[]).await, site.get("/", &[]).await],
            ["MISS 1", "MISS 2", "HIT 2"]
        );
        let site = Site::new(layer().max_body_bytes(0), &[]);
        assert_eq!([site.get("/", &[]).await, site.get("/", &[]).await], ["MISS 1", "MISS 2"]);
    });
}

#[test]
fn trailers_and_errors_in_a_body_reach_the_client_and_are_not_stored() {
    use http_body::{Frame, SizeHint};
    use http_body_util::BodyExt;
    struct Announced(Vec<Result<Frame<bytes::Bytes>, std::io::Error>>);
    impl http_body::Body for Announced {
        type Data = bytes::Bytes;
        type Error = std::io::Error;
        fn poll_frame(
            mut self: std::pin::Pin<&mut Self>,
            _: &mut std::task::Context<'_>,
        ) -> std::task::Poll<Option<Result<Frame<Self::Data>, Self::Error>>> {
            self.0.pop().into()
        }
        fn size_hint(&self) -> SizeHint {
            SizeHint::with_exact(2)
        }
    }
    paused(async |cache| {
        for fails in [false, true] {
            let handler = tower::service_fn(move |_| async move {
                let last = if fails {
                    Err(std::io::Error::other("cut"))
                } else {
                    Ok(Frame::trailers(
                        [(axum::http::header::ETAG, 7.into())].into_iter().collect(),
                    ))
                };
                axum::http::Response::builder()
                    .body(Announced(vec![last, Ok(Frame::data("ab".into()))]))
            });
            let body = layer()
                .layer(handler)
                .oneshot(request("GET /", &[], ()))
                .await
                .unwrap()
                .into_body()
                .collect()
                .await;
            let seen = body.map(|body| (body.trailers().unwrap().len(), body.to_bytes())).ok();
            assert_eq!((seen, cache.len()), ((!fails).then(|| (1, "ab".into())), 0));
        }
    });
}

#[test]
fn a_panicking_callback_leaves_the_endpoint_working() {
    fn boom<A, T>(_: &A) -> T {
        panic!("as planned")
    }
    for layer in [
        layer().vary(boom::<_, u8>),
        layer().key(boom::<_, u8>),
        layer().skip(boom),
        layer().should_cache(boom),
    ] {
        paused(async |cache| {
            let (site, mut events) = (Site::new(layer, &[]), cache.subscribe());
            assert_eq!(
                [site.send("GET /", &[], ()).await.body, site.send("GET /", &[], ()).await.body],
                ["1", "2"]
            );
            assert_faults!(events, [(_, Error::Panicked(_)), _]);
        });
    }
}

#[test]
fn responses_are_shared_through_a_store_and_its_failure_leaves_the_endpoint_working() {
    let store = MapStore::default();
    paused_with(store.builder(), async |_| {
        let site = |cache| {
            Site::new(
                layer().remote().local_ttl(secs(0)).cache(cache),
                &[("x-kept", "a"), ("vary", "beta")],
            )
        };
        let (a, b) = (site(store.cache()), site(store.cache()));
        a.get("/warm", &[]).await;
        a.get("/", &[]).await;
        wait(5.5).await;
        let page = b.send("GET /", &[], ()).await;
        assert_eq!(
            (&*page.summary(), page.header("age"), page.header("x-kept")),
            ("HIT 2", "5", "a")
        );
        assert_eq!(b.get("/", &[("beta", "")]).await, "MISS 1");
        a.send("PUT /", &[], ()).await;
        assert_eq!(b.get("/", &[]).await, "MISS 2");
        store.set_trouble(Trouble::Hangs);
        assert_eq!(
            [b.get("/", &[]).await, b.send("PUT /", &[], ()).await.summary()],
            ["MISS 3", "4"]
        );
    });
}

#[test]
fn a_response_that_has_expired_is_not_stored_whatever_its_date() {
    paused(async |_| {
        let site = Site::new(
            layer(),
            &[
                ("date", "Sun, 06 Nov 1994 08:49:37 GMT"),
                ("expires", "Sun, 06 Nov 1994 09:49:37 GMT"),
            ],
        );
        assert_eq!([site.get("/", &[]).await, site.get("/", &[]).await], ["MISS 1", "MISS 2"]);
    });
}

#[test]
fn a_conditional_request_fills_the_cache_and_gets_304_if_it_has_the_response() {
    const MODIFIED: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    paused(async |_| {
        let site = Site::new(layer(), &[("etag", "W/\"a\""), ("last-modified", MODIFIED)]);
        let cases: [(Fields<'_>, _); 6] = [
            (&[("if-none-match", "\"a\"")], (304, "MISS")),
            (&[("if-none-match", "\"b\", W/\"a\"")], (304, "HIT")),
            (&[("if-none-match", "\"b\""), ("if-modified-since", MODIFIED)], (200, "HIT 1")),
            (&[("if-modified-since", MODIFIED)], (304, "HIT")),
            (&[("if-modified-since", "Sun, 06 Nov 1994 08:49:36 GMT")], (200, "HIT 1")),
            (&[], (200, "HIT 1")),
        ];
        for (fields, expected) in cases {
            let page = site.send("GET /", fields, ()).await;
            assert_eq!((page.status.as_u16(), &*page.summary()), expected, "{fields:?}");
        }
    });
}

#[test]
fn an_unsafe_request_drops_what_has_its_custom_key() {
    paused(async |_| {
        let site = Site::new(
            layer().key(|parts| format!("{} {}", parts.method, parts.uri.path().to_lowercase())),
            &[],
        );
        site.get("/Item?ref=mail", &[]).await;
        site.send("PUT /item", &[], ()).await;
        assert_eq!(site.get("/Item?ref=mail", &[]).await, "MISS 3");
    });
}

#[test]
fn a_passing_refusal_leaves_the_fallback_alone() {
    paused(async |_| {
        let site = Site::new(layer().fallback(secs(60)), &[]);
        site.get("/", &[]).await;
        wait(40.0).await;
        let get = async |status| site.send("GET /", &[("status", status)], ()).await;
        for refusal in ["429", "408", "400"] {
            assert_eq!(get(refusal).await.status.as_str(), refusal);
            let covered = get("503").await;
            assert_eq!(
                (&*covered.summary(), covered.header("cache-status")),
                ("STALE 1", "cache-runtime; fwd=stale; fwd-status=503; detail=fallback")
            );
        }
        get("403").await;
        assert_eq!(get("503").await.status, 503);
    });
}

#[test]
fn an_unsafe_request_of_a_cached_method_drops_its_uri_unless_its_response_is_stored() {
    paused(async |_| {
        let site = Site::new(layer().methods([Method::GET, Method::POST]).max_body_bytes(5), &[]);
        let cases: [(Fields<'_>, _, _); 6] = [
            (&[("cookie", "a=1")], "", "MISS"),
            (&[("cache-control", "no-store")], "", "MISS"),
            (&[], "too long", "MISS"),
            (&[("status", "201")], "new", "MISS"),
            (&[("cookie", "a=1"), ("status", "403")], "", "HIT"),
            (&[], "query", "HIT"),
        ];
        for (fields, body, expected) in cases {
            site.get("/", &[]).await;
            site.send("POST /", fields, body).await;
            assert!(site.get("/", &[]).await.starts_with(expected), "{fields:?} {body}");
        }
    });
}

#[test]
fn a_response_built_from_a_nested_fallback_lasts_and_announces_a_second() {
    #[cached_query(ttl = "1s", fallback, skip(db))]
    async fn row(db: Db) -> Result<u64, behaviour_tests::Down> {
        db.try_read().await
    }
    paused(async |_| {
        let db = Db::new();
        let reader = db.clone();
        let handler = async move || row(reader).await.unwrap().to_string();
        let router = Router::new().route("/", get(handler)).layer(layer());
        row(db.clone()).await.unwrap();
        db.set_down(true);
        wait(2.0).await;
        let page = send(&router, request("GET /", &[], ())).await;
        assert_eq!(page.header("cache-control"), "private, max-age=1");
        wait(1.0).await;
        assert_eq!(send(&router, request("GET /", &[], ())).await.summary(), "MISS 0");
    });
}

//! Which requests share a response.

use axum::Router;
use axum::http::Method;
use axum::routing::get;
use behaviour_tests::paused;

use crate::{Site, layer, request, send};

#[test]
fn the_key_is_host_path_and_the_sorted_query() {
    paused(async |_| {
        let site = Site::new(layer(), &[]);
        for (uri, host, expected) in [
            ("/a?a=1&b=2", "one", "MISS 1"),
            ("/a?b=2&a=1", "ONE", "HIT 1"),
            ("http://one/a?b=2&a=1", "one", "HIT 1"),
            ("http://one/a?b=2&a=1", "two", "MISS 2"),
            ("/a?a=1&b=2", "two", "MISS 3"),
            ("/A?a=1&b=2", "one", "MISS 4"),
            ("/a?a=1&a=2", "one", "MISS 5"),
            ("/a?a=2&a=1", "one", "MISS 6"),
            ("/a?a=2&%61=1", "one", "MISS 7"),
            ("/a?%61=1&a=2", "one", "MISS 8"),
            ("/a?a=1%26b=2", "one", "MISS 9"),
            ("/a?a=%FF", "one", "MISS 10"),
            ("/a?a=%FE", "one", "MISS 11"),
        ] {
            assert_eq!(site.get(uri, &[("host", host)]).await, expected, "{uri}");
        }
    });
}

#[test]
fn nested_routers_and_separate_layers_stay_apart() {
    paused(async |_| {
        let shared = layer();
        let nested = |text: &'static str| {
            Router::new().route("/x", get(async move || text)).layer(shared.clone())
        };
        let router = Router::new().nest("/a", nested("a")).nest("/b", nested("b"));
        let other = Router::new().route("/a/x", get(async || "other")).layer(layer());
        for (router, uri, expected) in [
            (&router, "/a/x", "MISS a"),
            (&router, "/b/x", "MISS b"),
            (&other, "/a/x", "MISS other"),
            (&router, "/a/x", "HIT a"),
        ] {
            assert_eq!(
                send(router, request(&format!("GET {uri}"), &[], ())).await.summary(),
                expected
            );
        }
    });
}

#[test]
fn head_is_answered_from_get_and_never_fills_it() {
    paused(async |_| {
        let site = Site::new(layer(), &[("etag", "x")]);
        assert_eq!(site.send("HEAD /", &[], ()).await.header("x-cache"), "");
        assert_eq!(site.get("/", &[]).await, "MISS 2");
        let head = site.send("HEAD /", &[], ()).await;
        assert_eq!(
            (&*head.summary(), head.header("content-length"), head.header("etag")),
            ("HIT", "1", "x")
        );
        assert_eq!(site.get("/", &[]).await, "HIT 2");
    });
}

#[test]
fn bodies_share_an_entry_only_if_they_mean_the_same() {
    const JSON: &str = "application/json";
    const FORM: &str = "application/x-www-form-urlencoded";
    paused(async |_| {
        let site = Site::new(layer().methods([Method::POST]), &[]);
        let mut runs = 0;
        for (media, body, is_new) in [
            (JSON, r#"{"a":1,"b":{"c":[1,{"d":2,"e":3}]}}"#, true),
            (JSON, " {\n\"b\" : { \"c\":[ 1, {\"e\":3, \"d\":2} ] }, \"a\": 1 } ", false),
            (JSON, r#"{"a":1,"b":{"c":[{"d":2,"e":3},1]}}"#, true),
            (JSON, r#"{"id":9007199254740992}"#, true),
            (JSON, r#"{"id":9007199254740993}"#, true),
            (JSON, r#"{"id":123456789012345678901234567890.1}"#, true),
            (JSON, r#"{"id":123456789012345678901234567890.2}"#, true),
            (JSON, "[1,23]", true),
            (JSON, "[12,3]", true),
            (JSON, r#"["a b"]"#, true),
            (JSON, r#"["ab"]"#, true),
            (JSON, "{not json", true),
            (JSON, "{not json", false),
            (FORM, "a=1&b=2", true),
            (FORM, "b=2&a=1", false),
            ("text/plain", "b=2&a=1", true),
            ("text/plain", "a=1&b=2", true),
        ] {
            runs += u8::from(is_new);
            let expected = format!("{} {runs}", if is_new { "MISS" } else { "HIT" });
            assert_eq!(
                site.send("POST /", &[("content-type", media)], body).await.summary(),
                expected,
                "{body}"
            );
        }
    });
}

#[test]
fn key_replaces_the_uri_and_vary_adds_to_it() {
    paused(async |_| {
        let keyed = Site::new(layer().key(|parts| parts.uri.path().to_lowercase()), &[]);
        assert_eq!(
            [
                keyed.get("/a?x", &[]).await,
                keyed.get("/A?y", &[]).await,
                keyed.get("/b", &[]).await
            ],
            ["MISS 1", "HIT 1", "MISS 2"]
        );
        let varied = Site::new(layer().vary(|parts| parts.headers.contains_key("beta")), &[]);
        assert_eq!(
            [
                varied.get("/a", &[]).await,
                varied.get("/a", &[("beta", "")]).await,
                varied.get("/b", &[]).await
            ],
            ["MISS 1", "MISS 2", "MISS 3"]
        );
    });
}

#[test]
fn some_requests_pass_through() {
    paused(async |cache| {
        let site = Site::new(
            layer().skip(|parts| parts.headers.contains_key("skip")).max_body_bytes(3),
            &[],
        );
        site.get("/", &[]).await;
        let fields = [
            ("skip", ""),
            ("range", "bytes=0-0"),
            ("upgrade", "websocket"),
            ("accept", "text/html, Text/Event-Stream"),
            ("content-type", "Multipart/Form-Data; boundary=x"),
            ("if-match", "x"),
            ("cache-control", "max-stale, No-Store"),
        ];
        for (run, field) in (2..).zip(fields) {
            assert_eq!(site.get("/", &[field]).await, run.to_string(), "{field:?}");
        }
        assert_eq!(site.send("GET /", &[], "long").await.summary(), "9");
        assert_eq!(site.send("OPTIONS /", &[], ()).await.summary(), "10");
        assert_eq!(
            (&*site.get("/", &[]).await, cache.stats().functions["http"].bypassed),
            ("HIT 1", 8)
        );
    });
}

#[test]
fn a_uri_that_middleware_has_rewritten_is_in_the_key() {
    let rewrite = async |mut request: axum::extract::Request| {
        *request.uri_mut() = request.headers()["tenant"].to_str().unwrap().parse().unwrap();
        request
    };
    paused(async |_| {
        let mut site = Site::new(layer(), &[]);
        site.router = site.router.layer(axum::middleware::map_request(rewrite));
        let tenants = ["/a", "/b", "http://a.internal/", "http://b.internal/"];
        for outcome in ["MISS", "HIT"] {
            for (tenant, run) in tenants.into_iter().zip(1..) {
                assert_eq!(site.get("/", &[("tenant", tenant)]).await, format!("{outcome} {run}"));
            }
        }
    });
}

#[test]
fn a_custom_key_keeps_nested_routers_apart_also_if_their_paths_are_rewritten() {
    let lower = async |mut request: axum::extract::Request| {
        *request.uri_mut() = request.uri().path().to_lowercase().parse().unwrap();
        request
    };
    paused(async |_| {
        let mut site = Site::new(layer().key(|parts| parts.uri.path().to_owned()), &[]);
        let inner = site.router.layer(axum::middleware::map_request(lower));
        site.router = axum::Router::new().nest_service("/{tenant}", inner);
        for (uri, expected) in [("/a/X", "MISS 1"), ("/b/X", "MISS 2"), ("/a/X", "HIT 1")] {
            assert_eq!(site.get(uri, &[]).await, expected, "{uri}");
        }
    });
}

#[test]
fn a_custom_key_keeps_apart_the_places_where_its_router_is_nested() {
    paused(async |_| {
        let mut site = Site::new(layer().key(|parts| parts.uri.path().to_owned()), &[]);
        site.router = axum::Router::new()
            .nest_service("/a", site.router.clone())
            .nest_service("/b", site.router);
        for (uri, expected) in [
            ("/a/x", "MISS 1"),
            ("/b/x", "MISS 2"),
            ("/a/x?y", "HIT 1"),
            ("/a", "MISS 3"),
            ("/b", "MISS 4"),
        ] {
            assert_eq!(site.get(uri, &[]).await, expected, "{uri}");
        }
    });
}

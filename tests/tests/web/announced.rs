//! The fields that the layer adds to a response.

use axum::http::Method;
use behaviour_tests::{MapStore, paused, paused_with, secs, wait};
use cache_runtime::{Cache, bypass};
use futures_util::future::join_all;

use crate::{Fields, Site, layer};

const CREDENTIALS: &str = "authorization, cookie";
const MODIFIED: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

#[test]
fn the_lifetime_comes_with_what_the_key_depends_on() {
    paused(async |_| {
        let cases: [(_, Fields<'static>, _); 12] = [
            (layer().public().skip(|_| false), &[], ["private, no-cache", CREDENTIALS]),
            (layer(), &[], ["private, max-age=30", CREDENTIALS]),
            (layer().public(), &[], ["public, max-age=30", CREDENTIALS]),
            (layer().public().ignore_credentials(), &[], ["public, max-age=30", ""]),
            (
                layer().vary_headers(["X-Key"]),
                &[],
                ["private, max-age=30", "x-key, authorization, cookie"],
            ),
            (layer().public().vary(|_| ()), &[], ["private, no-cache", CREDENTIALS]),
            (layer().public().key(|_| ()), &[], ["private, no-cache", CREDENTIALS]),
            (layer().public().user(|_| Some(7)), &[], ["private, no-cache", CREDENTIALS]),
            (layer(), &[("cache-control", "max-age=9")], ["max-age=9", CREDENTIALS]),
            (
                layer(),
                &[("cache-control", "private, max-age=9")],
                ["private, max-age=9", CREDENTIALS],
            ),
            (layer().headers(false), &[("cache-control", "max-age=9")], ["max-age=9", CREDENTIALS]),
            (
                layer(),
                &[("vary", "Cookie"), ("vary", "Accept")],
                ["private, max-age=30", "cookie, accept, authorization"],
            ),
        ];
        for (number, (layer, fields, expected)) in cases.into_iter().enumerate() {
            let store = MapStore::default();
            let site = || Site::new(layer.clone().remote().cache(store.cache()), fields);
            let (here, elsewhere) = (site(), site());
            for site in [&here, &here, &elsewhere] {
                let page = site.send("GET /", &[], ()).await;
                assert_eq!(
                    ["cache-control", "vary"].map(|name| page.header(name)),
                    expected,
                    "{number}"
                );
            }
        }
    });
}

#[test]
fn no_other_cache_may_keep_the_response_to_a_body() {
    paused(async |_| {
        let site = Site::new(layer().public().methods([Method::GET, Method::POST]), &[]);
        for (line, body) in [("POST /", ""), ("POST /", ""), ("GET /", "query"), ("GET /", "query")]
        {
            assert_eq!(
                site.send(line, &[], body).await.header("cache-control"),
                "private, no-cache"
            );
        }
    });
}

#[test]
fn what_is_not_stored_gets_no_lifetime() {
    paused_with(Cache::builder().max_entry_bytes(100), async |_| {
        let (own, panicking) =
            (layer().cache(Cache::new()), layer().vary(|_| -> u8 { panic!("as planned") }));
        let pages = [
            Site::new(layer().cache(Cache::disabled()), &[]).send("GET /", &[], ()).await,
            bypass(Site::new(own, &[]).send("GET /", &[], ())).await,
            Site::new(panicking, &[]).send("GET /", &[], ()).await,
            Site::new(layer(), &[]).send("GET /", &[], ()).await,
        ];
        for (page, detail) in pages.iter().zip(["disabled", "disabled", "error", "not-kept"]) {
            assert_eq!(["cache-control", "etag", "age"].map(|name| page.header(name)), [""; 3]);
            assert!(page.header("cache-status").ends_with(detail) && page.body == "1", "{page:?}");
        }
    });
}

#[test]
fn a_response_without_a_validator_gets_an_etag_that_follows_its_body() {
    paused(async |_| {
        let site = Site::new(layer(), &[]);
        let etag = site.send("GET /", &[], ()).await.header("etag").to_owned();
        let again = site.send("GET /", &[("if-none-match", &etag)], ()).await;
        assert_eq!((again.status.as_u16(), again.header("etag")), (304, &*etag));
        wait(30.0).await;
        assert_eq!(site.get("/", &[("if-none-match", &etag)]).await, "MISS 2");

        let dated = Site::new(layer(), &[("last-modified", MODIFIED)]);
        assert_eq!(dated.send("GET /", &[], ()).await.header("etag"), "");
    });
}

#[test]
fn a_date_does_not_validate_another_users_response() {
    paused(async |_| {
        let by_user =
            layer().user(|parts| parts.headers.get("x-user").map(|it| it.as_bytes().to_vec()));
        let site = Site::new(by_user, &[("last-modified", MODIFIED)]);
        let etag = site.send("GET /", &[("x-user", "a")], ()).await.header("etag").to_owned();
        for condition in [("if-modified-since", MODIFIED), ("if-none-match", &etag)] {
            assert_eq!(site.send("GET /", &[("x-user", "b"), condition], ()).await.body, "2");
        }
        assert_eq!(
            site.send("GET /", &[("x-user", "a"), ("if-none-match", &etag)], ()).await.status,
            304
        );
    });
}

#[test]
fn a_handlers_tag_does_not_validate_another_users_response() {
    let stored_or_not: [Fields<'static>; 2] =
        [&[("etag", "\"1\"")], &[("etag", "\"1\""), ("cache-control", "no-cache")]];
    for fields in stored_or_not {
        paused(async |_| {
            let by_user =
                layer().user(|parts| parts.headers.get("x-user").map(|it| it.as_bytes().to_vec()));
            let site = Site::new(by_user, fields);
            for user in ["a", "b", "a"] {
                let fields = [("x-user", user), ("if-none-match", "\"1\"")];
                let page = site.send("GET /", &fields, ()).await;
                assert_eq!((page.status.as_u16(), page.header("etag")), (200, "\"1\""));
            }
        });
    }
}

#[test]
fn a_handlers_age_and_lifetime_go_on_counting_without_the_layers_fields() {
    paused(async |_| {
        let cases: [(Fields<'static>, _); 2] =
            [(&[("age", "5")], "55"), (&[("cache-control", "max-age=99")], "50")];
        for (fields, expected) in cases {
            let site = Site::new(
                cache_runtime::web::ResponseCacheLayer::new(secs(60)).headers(false),
                fields,
            );
            site.get("/", &[]).await;
            wait(50.0).await;
            let page = site.send("GET /", &[], ()).await;
            assert_eq!(
                ["age", "cache-status", "etag"].map(|name| page.header(name)),
                [expected, "", ""]
            );
        }
    });
}

#[test]
fn cache_status_says_what_happened_and_why() {
    paused(async |_| {
        let site = Site::new(layer().swr(secs(10)), &[("vary", "beta")]);
        let status = async |line, fields: Fields<'_>| {
            site.send(line, fields, ()).await.header("cache-status").replace("cache-runtime; ", "")
        };
        let cases: [(_, Fields<'_>, _); 9] = [
            ("HEAD /", &[], "fwd=miss; detail=head"),
            ("GET /", &[], "fwd=uri-miss; stored"),
            ("GET /", &[], "hit"),
            ("GET /", &[("beta", "")], "fwd=vary-miss; stored"),
            ("GET /", &[("pragma", "no-cache")], "fwd=request; stored"),
            ("GET /", &[("cookie", "a=1")], "fwd=bypass; detail=credentials"),
            ("GET /", &[("range", "bytes=0-")], "fwd=bypass; detail=range"),
            ("GET /new", &[("status", "404")], "fwd=uri-miss; detail=status"),
            ("OPTIONS /", &[], "fwd=method"),
        ];
        for (line, fields, expected) in cases {
            assert_eq!(status(line, fields).await, expected);
        }
        wait(33.0).await;
        assert_eq!(status("GET /", &[]).await, "hit; ttl=-3");
        site.db.set_delay(secs(1));
        assert_eq!(
            join_all([status("GET /slow", &[]), status("GET /slow", &[])]).await,
            ["fwd=uri-miss; stored", "fwd=uri-miss; collapsed"]
        );

        let behind = Site::new(layer(), &[("cache-status", "origin; hit"), ("set-cookie", "a=1")]);
        let page = behind.send("GET /", &[], ()).await;
        let all: Vec<_> = page.headers.get_all("cache-status").iter().collect();
        assert_eq!(all, ["origin; hit", "cache-runtime; fwd=uri-miss; detail=set-cookie"]);
    });
}

#[test]
fn a_response_that_is_invalidated_while_it_loads_gets_no_lifetime_and_drops_no_other() {
    paused(async |cache| {
        let site = Site::new(layer().public().methods([Method::GET, Method::POST]), &[]);
        site.db.set_delay(secs(2));
        let later = async {
            wait(1.0).await;
            cache.invalidate_prefix("http").await.unwrap();
            site.send("POST /q", &[], "later").await;
            site.send("POST /q", &[], "later").await
        };
        let get = || site.send("GET /", &[], ());
        let (leader, waiter, _, later) =
            tokio::join!(biased; get(), get(), site.send("POST /q", &[], "first"), later);
        assert_eq!(
            [leader.header("cache-control"), waiter.header("cache-control")],
            ["", "private, no-cache"]
        );
        assert_eq!(later.header("x-cache"), "HIT");
    });
}

#[test]
fn cache_status_names_each_reason_to_pass_through_or_not_to_store() {
    let cases: [(_, Fields<'static>, Fields<'static>, _); 11] = [
        (layer().user(|_| None::<u8>), &[], &[], "no-user"),
        (layer().skip(|_| true), &[], &[], "skip"),
        (layer(), &[("upgrade", "websocket")], &[], "upgrade"),
        (layer(), &[("if-match", "*")], &[], "precondition"),
        (layer(), &[("accept", "text/event-stream")], &[], "event-stream"),
        (layer(), &[("cache-control", "no-store")], &[], "no-store"),
        (layer(), &[], &[("cache-control", "private")], "private"),
        (layer(), &[], &[("cache-control", "no-store")], "no-store"),
        (layer(), &[], &[("cache-control", "no-cache")], "no-cache"),
        (layer(), &[], &[("cache-control", "max-age=0")], "expired"),
        (layer(), &[], &[("vary", "*")], "vary"),
    ];
    for (layer, request, response, reason) in cases {
        paused(async |_| {
            let page = Site::new(layer, response).send("GET /", request, ()).await;
            assert_eq!(page.header("cache-status").rsplit("detail=").next(), Some(reason));
        });
    }
}

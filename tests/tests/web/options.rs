//! `vary_headers`, `user`, `ignore_cookies`, `ignore_query`, `statuses` and `omit_fields`.

use axum::Router;
use axum::extract::{OriginalUri, Request};
use axum::http::request::Parts;
use axum::routing::any;
use behaviour_tests::{MapStore, assert_faults, paused};
use cache_runtime::{Error, Phase};

use crate::{Fields, Site, layer, request, send};

fn x_user(parts: &Parts) -> Option<String> {
    Some(parts.headers.get("x-user")?.to_str().ok()?.into())
}

async fn get_each(site: &Site, requests: &[Fields<'_>]) -> Vec<String> {
    let mut pages = Vec::new();
    for fields in requests {
        pages.push(site.get("/", fields).await);
    }
    pages
}

#[test]
fn vary_headers_join_the_key_and_credentials_still_pass_through() {
    paused(async |_| {
        let site = Site::new(layer().vary_headers(["Accept-Language"]), &[]);
        let (en, de) = (("accept-language", "en"), ("accept-language", "de"));
        let pages = get_each(&site, &[&[en], &[de], &[], &[en], &[en, ("cookie", "a=1")]]).await;
        assert_eq!(pages, ["MISS 1", "MISS 2", "MISS 3", "HIT 1", "4"]);
    });
}

#[test]
fn user_takes_the_place_of_the_credentials() {
    paused(async |_| {
        let site = Site::new(layer().user(x_user), &[("cache-control", "private")]);
        let (ada, bob, one, other) =
            (("x-user", "ada"), ("x-user", "bob"), ("cookie", "s=1"), ("cookie", "s=2"));
        let pages = get_each(&site, &[&[ada, one], &[ada, other], &[bob, one], &[one], &[]]).await;
        assert_eq!(pages, ["MISS 1", "HIT 1", "MISS 2", "3", "4"]);
    });
}

#[test]
fn a_cookie_does_not_make_a_private_response_storable() {
    paused(async |cache| {
        let site = Site::new(layer().vary(|_| ()), &[("cache-control", "private")]);
        let consent = ("cookie", "consent=yes");
        let pages =
            get_each(&site, &[&[("x-user", "ada"), consent], &[("x-user", "bob"), consent]]).await;
        assert_eq!((pages, cache.len()), (vec!["MISS 1".into(), "MISS 2".into()], 0));
    });
}

#[test]
fn what_is_ignored_is_removed_from_a_cached_request_and_from_no_other() {
    async fn echo(OriginalUri(full): OriginalUri, request: Request) -> String {
        let cookies: Vec<_> = request.headers().get_all("cookie").iter().collect();
        format!("{full} {} {cookies:?}", request.uri())
    }
    paused(async |_| {
        let layer = layer().ignore_cookies(["_ga*", "consent"]).ignore_query(["utm_*"]);
        let router =
            Router::new().nest("/in", Router::new().route("/a", any(echo)).layer(layer.clone()));
        let ask = async |line, fields: Fields<'_>| {
            send(&router, request(line, fields, ())).await.summary()
        };
        let analytics = [("cookie", "_ga=1; _ga_X=2"), ("cookie", "consent=yes")];
        assert_eq!(
            ask("GET /in/a?utm_a=1&id=7&%75tm_b", &analytics).await,
            "MISS /in/a?id=7 /a?id=7 []"
        );
        assert_eq!(ask("GET /in/a?id=7", &[]).await, "HIT /in/a?id=7 /a?id=7 []");
        assert_eq!(ask("GET /in/a?utm_a", &[]).await, "MISS /in/a /a []");
        assert_eq!(
            ask("GET /in/a?utm_a", &[("cookie", "_ga=1;my_ga=2")]).await,
            r#"/in/a?utm_a /a?utm_a ["_ga=1;my_ga=2"]"#
        );

        assert!(ask("PUT /in/a?id=7&utm_c", &analytics).await.contains("utm_c"));
        assert!(ask("GET /in/a?id=7", &[]).await.starts_with("MISS"));
        let parts = request("GET /in/a?utm_d&id=7", &analytics, ()).into_parts().0;
        layer.invalidate(&parts, b"").await.unwrap();
        assert!(ask("GET /in/a?id=7", &[]).await.starts_with("MISS"));
    });
}

#[test]
fn the_cookies_that_remain_are_in_the_key() {
    paused(async |_| {
        let site = Site::new(layer().vary(|_| ()).ignore_cookies(["_ga"]), &[]);
        let requests: [Fields<'_>; 3] =
            [&[("cookie", "_ga=1; s=a")], &[("cookie", "s=a; _ga=2")], &[("cookie", "_ga=1; s=b")]];
        assert_eq!(get_each(&site, &requests).await, ["MISS 1", "HIT 1", "MISS 2"]);
    });
}

#[test]
fn statuses_are_stored_with_the_response_in_every_tier() {
    paused(async |_| {
        let store = MapStore::default();
        let site =
            || Site::new(layer().statuses([301, 404, 206]).remote().cache(store.cache()), &[]);
        let (here, elsewhere) = (site(), site());
        for (status, is_stored) in [("301", true), ("404", true), ("200", false), ("206", false)] {
            let line = format!("GET /{status}");
            here.send(&line, &[("status", status)], ()).await;
            for site in [&here, &elsewhere] {
                let page = site.send(&line, &[("status", "500"), ("if-none-match", "*")], ()).await;
                assert_eq!(page.status.as_str(), if is_stored { status } else { "500" });
            }
        }
    });
}

#[test]
fn request_ids_trace_fields_and_omitted_ones_reach_only_their_own_request() {
    const FIELDS: Fields<'static> = &[
        ("x-request-id", "1"),
        ("x-amzn-requestid", "1"),
        ("x-correlation-id", "1"),
        ("traceparent", "1"),
        ("x-b3-sampled", "1"),
        ("x-ratelimit-remaining", "1"),
        ("x-kept", "1"),
    ];
    paused(async |_| {
        let store = MapStore::default();
        let site = Site::new(
            layer().omit_fields(["X-RateLimit-Remaining"]).remote().cache(store.cache()),
            FIELDS,
        );
        for expected in [FIELDS.len(), 1] {
            let page = site.send("GET /", &[], ()).await;
            assert_eq!(
                FIELDS.iter().filter(|(name, _)| page.header(name) == "1").count(),
                expected
            );
        }
        let entry = String::from_utf8_lossy(&store.entry().1).into_owned();
        assert_eq!(FIELDS.iter().filter(|(name, _)| entry.contains(name)).count(), 1);
    });
}

#[test]
fn an_option_that_cannot_be_honoured_is_reported_and_nothing_is_cached() {
    for layer in [
        layer().vary_headers(["accept language"]),
        layer().omit_fields(["x-*"]),
        layer().statuses([20]),
    ] {
        paused(async |cache| {
            let (site, mut events) = (Site::new(layer, &[]), cache.subscribe());
            assert_eq!(get_each(&site, &[&[], &[]]).await, ["1", "2"]);
            assert_faults!(events, [(Phase::Key, Error::Config(_)), _]);
        });
    }
}

//! Nothing that belongs to one user reaches another: as a stored entry, or as a waiter.

use behaviour_tests::{paused, secs};
use futures_util::future::join_all;

use crate::{Fields, Site, layer};

const ALICE: Fields<'_> = &[("authorization", "Bearer alice")];
const BOB: Fields<'_> = &[("authorization", "Bearer bob")];

#[test]
fn some_responses_are_neither_stored_nor_handed_to_waiters() {
    let cases: [Fields<'static>; 15] = [
        &[("set-cookie", "session=1")],
        &[("cache-control", "no-store")],
        &[("cache-control", "max-age=9, No-Cache")],
        &[("cache-control", "public"), ("cache-control", " PRIVATE ")],
        &[("cache-control", r#"private="a, b""#)],
        &[("cache-control", r#"x="open, no-store"#)],
        &[("cache-control", "max-age=0")],
        &[("cache-control", "max-age=soon")],
        &[("cache-control", "max-age=5"), ("age", "5")],
        &[("expires", "0")],
        &[("vary", "accept"), ("vary", "*")],
        &[("status", "201")],
        &[("status", "404")],
        &[("content-type", "text/event-stream")],
        &[("content-type", "multipart/mixed; boundary=x")],
    ];
    for fields in cases {
        paused(async |cache| {
            let site = Site::new(layer(), fields);
            site.db.set_delay(secs(1));
            let (mut pages, seconds) =
                behaviour_tests::timed(join_all([(); 3].map(|()| site.get("/", &[])))).await;
            pages.sort();
            assert_eq!(
                (pages, seconds, cache.len()),
                (["MISS 1", "MISS 2", "MISS 3"].map(String::from).into(), 2, 0),
                "{fields:?}"
            );
        });
    }
}

#[test]
fn a_directive_inside_quotes_is_only_text() {
    paused(async |_| {
        let site = Site::new(layer(), &[("cache-control", r#"note="a\", no-store", MAX-AGE="9""#)]);
        assert_eq!([site.get("/", &[]).await, site.get("/", &[]).await], ["MISS 1", "HIT 1"]);
    });
}

#[test]
fn a_request_with_credentials_passes_through() {
    paused(async |_| {
        let site = Site::new(layer(), &[]);
        let pages = [
            site.get("/", ALICE).await,
            site.get("/", &[]).await,
            site.get("/", ALICE).await,
            site.get("/", &[("cookie", "a=1")]).await,
        ];
        assert_eq!(pages, ["1", "MISS 2", "3", "4"]);
    });
}

#[test]
fn under_vary_credentials_join_the_key() {
    paused(async |_| {
        let site = Site::new(layer().vary(|_| "en"), &[("cache-control", "private")]);
        site.db.set_delay(secs(1));
        assert_eq!(
            join_all([ALICE, BOB, ALICE].map(|user| site.get("/", user))).await,
            ["MISS 1", "MISS 2", "HIT 1"]
        );
        assert_eq!(
            [site.get("/", BOB).await, site.get("/", &[]).await, site.get("/", &[]).await],
            ["HIT 2", "MISS 3", "MISS 4"]
        );
    });
}

#[test]
fn ignore_credentials_shares_a_response_unless_it_is_private() {
    paused(async |_| {
        let public = Site::new(layer().ignore_credentials(), &[]);
        assert_eq!([public.get("/", ALICE).await, public.get("/", BOB).await], ["MISS 1", "HIT 1"]);
        let private = Site::new(layer().ignore_credentials(), &[("cache-control", "private")]);
        assert_eq!(
            [private.get("/", ALICE).await, private.get("/", BOB).await],
            ["MISS 1", "MISS 2"]
        );
    });
}

#[test]
fn a_responses_vary_is_honoured_for_waiters_too() {
    paused(async |cache| {
        let site = Site::new(layer(), &[("vary", "Accept-Language"), ("vary", "x-other")]);
        site.db.set_delay(secs(1));
        let get = async |language| site.get("/", &[("accept-language", language)]).await;
        assert_eq!(
            join_all(["en", "de", "en", "de"].map(get)).await,
            ["MISS 1", "MISS 2", "HIT 1", "HIT 2"]
        );
        let calls = cache.stats().total.calls();
        assert_eq!(
            [get("de").await, get("en").await, get("").await, site.get("/", &[]).await],
            ["HIT 2", "HIT 1", "MISS 3", "MISS 4"]
        );
        assert_eq!(cache.stats().total.calls() - calls, 4);
    });
}

#[test]
fn hop_by_hop_fields_are_not_stored() {
    paused(async |_| {
        let site = Site::new(
            layer(),
            &[
                ("connection", "X-Secret"),
                ("x-secret", "1"),
                ("keep-alive", "5"),
                ("x-kept", "a"),
                ("x-kept", "b"),
            ],
        );
        assert_eq!(site.send("GET /", &[], ()).await.header("x-secret"), "1");
        let hit = site.send("GET /", &[], ()).await;
        assert_eq!(
            (
                ["connection", "x-secret", "keep-alive"].map(|name| hit.header(name)),
                hit.headers.get_all("x-kept").iter().count()
            ),
            ([""; 3], 2)
        );
    });
}

//! The layer in front of a handler that is slow or fails.

use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, HeaderValue};
use behaviour_tests::{MapStore, give_up_after, paused, secs, timed, timed_in_millis, wait};

use crate::{Site, layer, request, send};

#[test]
fn a_pause_gives_the_fallback_at_once_and_never_replays_a_response() {
    paused(async |_| {
        let site = Site::new(layer().fallback(secs(600)).retry_after(secs(5)), &[]);
        assert_eq!(site.get("/", &[]).await, "MISS 1");
        site.db.set_down(true);
        site.db.set_delay(secs(2));
        wait(31.0).await;
        assert_eq!(timed(site.get("/", &[])).await, ("STALE 1".into(), 2));
        assert_eq!(timed(site.get("/", &[])).await, ("STALE 1".into(), 0));
        assert_eq!(
            [site.get("/new", &[]).await, site.get("/new", &[]).await],
            ["MISS 3", "MISS 4"]
        );
        site.db.set_down(false);
        wait(1.0).await;
        assert_eq!(site.get("/", &[]).await, "MISS 5");
    });
}

#[test]
fn a_response_is_stored_though_its_client_has_gone() {
    paused(async |_| {
        let site = Site::new(layer().detach(), &[]);
        site.db.set_delay(secs(3));
        give_up_after(1.0, site.get("/", &[])).await;
        assert_eq!(timed(site.get("/", &[])).await, ("HIT 1".into(), 2));
        assert_eq!(site.get("/other", &[]).await, "MISS 2");
        assert_eq!(
            site.send("GET /", &[("status", "404"), ("cache-control", "no-cache")], ())
                .await
                .status,
            404
        );
    });
}

#[test]
fn a_response_whose_key_reads_a_task_local_is_dropped_with_its_client() {
    tokio::task_local!(static TENANT: u8);
    paused(async |_| {
        let site = Site::new(layer().detach().vary(|_| TENANT.try_with(u8::clone).ok()), &[]);
        site.db.set_delay(secs(3));
        give_up_after(1.0, TENANT.scope(7, site.get("/", &[]))).await;
        wait(5.0).await;
        assert_eq!(TENANT.scope(7, site.get("/", &[])).await, "MISS 2");
    });
}

#[test]
fn a_slow_handler_is_covered_in_time_unless_the_response_forbids_that() {
    let must_revalidate = &[("cache-control", "max-age=30, must-revalidate")][..];
    for (fields, page, millis) in [(&[][..], "STALE 1", 100), (must_revalidate, "MISS 2", 5000)] {
        paused(async |_| {
            let layer = layer().fallback(secs(600)).soft_timeout(Duration::from_millis(100));
            let site = Site::new(layer, fields);
            site.get("/", &[]).await;
            site.db.set_delay(secs(5));
            wait(31.0).await;
            assert_eq!(timed_in_millis(site.get("/", &[])).await, (page.into(), millis));
            wait(5.0).await;
            assert_eq!(site.get("/", &[]).await, "HIT 2");
        });
    }
}

#[test]
fn a_reload_that_fails_leaves_other_processes_the_response_unless_that_is_gone() {
    for (status, expected) in [("503", "HIT 1"), ("429", "HIT 1"), ("404", "MISS 1")] {
        paused(async |_| {
            let store = MapStore::default();
            let process = || Site::new(layer().remote().cache(store.cache()), &[]);
            let site = process();
            site.get("/", &[]).await;
            let reload = [("status", status), ("cache-control", "max-age=0")];
            assert_eq!(site.send("GET /", &reload, ()).await.status.as_str(), status);
            wait(1.0).await;
            assert_eq!(process().get("/", &[]).await, expected, "{status}");
        });
    }
}

#[test]
fn a_body_that_breaks_off_is_covered_and_leaves_the_fallback() {
    let handler = async |headers: HeaderMap| {
        let (first, last) = (Ok(Bytes::from("go")), Ok(Bytes::from("od")));
        let chunks = match headers.get("upstream").map(HeaderValue::as_bytes) {
            Some(b"resets") => vec![first, Err(std::io::Error::other("reset"))],
            Some(_) => vec![first],
            None => vec![first, last],
        };
        ([("content-length", "4")], Body::from_stream(futures_util::stream::iter(chunks)))
    };
    paused(async |_| {
        let router = Router::new().fallback(handler).layer(layer().fallback(secs(600)));
        assert_eq!(send(&router, request("GET /", &[], ())).await.summary(), "MISS good");
        wait(31.0).await;
        for trouble in ["resets", "ends", "resets"] {
            let page = send(&router, request("GET /", &[("upstream", trouble)], ())).await;
            assert_eq!(page.summary(), "STALE good");
        }
    });
}

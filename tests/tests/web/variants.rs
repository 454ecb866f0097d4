//! The variants of a response that has a `Vary` live, expire and fall back apart.

use axum::Router;
use axum::http::HeaderMap;
use behaviour_tests::{Db, MapStore, paused, secs, wait};
use cache_runtime::Cache;
use cache_runtime::web::ResponseCacheLayer;

use crate::{Site, layer, request, send};

const VARY: crate::Fields<'static> = &[("vary", "Accept-Language")];

/// In memory, with a store, and with a store alone.
fn tiers(layer: &ResponseCacheLayer) -> [ResponseCacheLayer; 3] {
    let remote = || layer.clone().remote().cache(MapStore::default().cache());
    [layer.clone().cache(Cache::new()), remote(), remote().local_ttl(secs(0))]
}

fn in_each_tier(layer: &ResponseCacheLayer, test: impl AsyncFn(&Site) + Copy) {
    for layer in tiers(layer) {
        paused(async |_| test(&Site::new(layer, VARY)).await);
    }
}

async fn get(site: &Site, language: &str) -> String {
    site.get("/", &[("accept-language", language)]).await
}

async fn reload(site: &Site, language: &str) -> String {
    site.get("/", &[("accept-language", language), ("cache-control", "no-cache")]).await
}

#[test]
fn a_reload_replaces_its_own_variant_and_no_other() {
    in_each_tier(&layer(), async |site| {
        assert_eq!([get(site, "en").await, get(site, "de").await], ["MISS 1", "MISS 2"]);
        assert_eq!([reload(site, "de").await, get(site, "en").await], ["MISS 3", "HIT 1"]);
        assert_eq!([reload(site, "en").await, get(site, "de").await], ["MISS 4", "HIT 3"]);
        assert_eq!(get(site, "en").await, "HIT 4");
    });
}

#[test]
fn a_reload_replaces_its_own_variant_where_one_varies_by_more_than_the_first() {
    for layer in tiers(&layer()) {
        paused(async |_| {
            let runs = Db::new();
            let handler = async move |headers: HeaderMap| {
                let is_english = headers["language"] == "en";
                let vary = if is_english { "language" } else { "language, region" };
                ([("vary", vary)], runs.write().to_string())
            };
            let router = Router::new().fallback(handler).layer(layer);
            let steps = [
                ("en", "", "", "MISS 1"),
                ("de", "AT", "", "MISS 2"),
                ("de", "CH", "", "MISS 3"),
                ("de", "CH", "no-cache", "MISS 4"),
                ("de", "AT", "no-cache", "MISS 5"),
                ("de", "CH", "", "HIT 4"),
                ("de", "AT", "", "HIT 5"),
            ];
            for (language, region, pragma, expected) in steps {
                let fields = [("language", language), ("region", region), ("pragma", pragma)];
                assert_eq!(send(&router, request("GET /", &fields, ())).await.summary(), expected);
            }
        });
    }
}

#[test]
fn a_variant_outlives_the_first() {
    in_each_tier(&layer(), async |site| {
        get(site, "en").await;
        wait(20.0).await;
        get(site, "de").await;
        wait(20.0).await;
        assert_eq!([get(site, "de").await, get(site, "en").await], ["HIT 2", "MISS 3"]);
        assert_eq!([get(site, "de").await, get(site, "en").await], ["HIT 2", "HIT 3"]);
    });
}

#[test]
fn each_variant_has_its_own_fallback_and_a_request_runs_the_handler_once() {
    in_each_tier(&layer().fallback(secs(60)), async |site| {
        get(site, "en").await;
        get(site, "de").await;
        wait(40.0).await;
        assert_eq!(get(site, "de").await, "MISS 3");
        wait(40.0).await;
        site.db.set_down(true);
        let pages = [get(site, "en").await, get(site, "de").await, get(site, "fr").await];
        assert_eq!(
            (pages, site.db.reads()),
            (["STALE 1", "STALE 3", "MISS 6"].map(String::from), 6)
        );
    });
}

#[test]
fn a_stale_variant_is_replayed_only_for_its_own_request() {
    in_each_tier(&layer().swr(secs(60)), async |site| {
        get(site, "en").await;
        wait(40.0).await;
        assert_eq!(get(site, "de").await, "MISS 2");
        wait(1.0).await;
        assert_eq!((&*get(site, "en").await, site.db.reads()), ("STALE 1", 2));
        wait(1.0).await;
        assert_eq!([get(site, "en").await, get(site, "de").await], ["HIT 3", "HIT 2"]);
    });
}

#[test]
fn a_reloaded_variant_does_not_come_back_from_where_another_process_put_it() {
    paused(async |_| {
        let store = MapStore::default();
        let process = || Site::new(layer().remote().local_ttl(secs(0)).cache(store.cache()), VARY);
        let (a, b) = (process(), process());
        get(&a, "en").await;
        wait(20.0).await;
        assert_eq!(get(&a, "de").await, "MISS 2");
        wait(11.0).await;
        assert_eq!([reload(&b, "de").await, get(&a, "de").await], ["MISS 1", "HIT 1"]);
        // Another language takes the place of that response.
        let entry = store.contents().into_iter().filter(|(_, it)| it.starts_with(b"CRT"));
        for (key, _) in entry.filter(|(_, it)| it.windows(3).any(|body| body == b"\x011\x01")) {
            store.put(&key, b"");
        }
        assert_eq!([get(&a, "fr").await, get(&a, "de").await], ["MISS 3", "MISS 4"]);
    });
}

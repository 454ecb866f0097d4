//! Responses that format 1's first release stored open, and are served with today's fields.

use behaviour_tests::{MapStore, paused};
use cache_runtime::web::ResponseCacheLayer;

use crate::{Fields, Page, Site};

/// Asks a layer whose store holds `responses_v1.txt`. A response that was stored says "old".
async fn get(
    options: fn(ResponseCacheLayer) -> ResponseCacheLayer,
    path: &str,
    fields: Fields<'_>,
) -> Page {
    let store = MapStore::default();
    for (key, value) in behaviour_tests::unhex_lines(include_str!("responses_v1.txt")) {
        store.put(key, &value);
    }
    let layer =
        options(ResponseCacheLayer::new(std::time::Duration::MAX)).remote().cache(store.cache());
    Site::new(layer, &[]).send(&format!("GET {path}"), fields, ()).await
}

#[test]
fn a_lifetime_from_the_layer_becomes_private_and_gets_its_vary() {
    paused(async |_| {
        let page = get(|layer| layer, "/plain", &[]).await;
        assert_eq!(
            (
                &*page.summary(),
                ["cache-control", "vary", "x-request-id", "x-kept"].map(|name| page.header(name))
            ),
            ("HIT old", ["private, max-age=31536000", "authorization, cookie", "", "1"])
        );
        assert!(page.header("etag").starts_with("W/"));

        let page = get(|layer| layer.headers(false), "/plain", &[]).await;
        assert_eq!(page.header("cache-control"), "private, max-age=31536000");

        let page = get(|layer| layer.vary(|_| 7_u8), "/closure", &[("cookie", "a=1")]).await;
        assert_eq!(
            (&*page.summary(), page.header("cache-control")),
            ("HIT old", "private, no-cache")
        );
    });
}

#[test]
fn each_variant_opens() {
    paused(async |_| {
        for language in ["en", "de"] {
            let page = get(|layer| layer, "/varies", &[("accept-language", language)]).await;
            assert_eq!(page.summary(), format!("HIT old{language}"));
        }
    });
}

#[test]
fn a_private_response_answers_under_authorization_and_not_under_a_cookie() {
    paused(async |_| {
        for path in ["/private", "/private-with-a-lifetime"] {
            for (credential, expected) in [("authorization", "HIT old"), ("cookie", "MISS 1")] {
                let page = get(|layer| layer.vary(|_| 7_u8), path, &[(credential, "a=1")]).await;
                assert_eq!(page.summary(), expected, "{path} {credential}");
            }
        }
    });
}

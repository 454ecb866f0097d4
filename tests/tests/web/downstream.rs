//! A real browser and a real proxy in front of the layer.

use std::time::Duration;

use axum::extract::{Path, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Html;
use axum::routing::{get, post};
use axum::{Router, middleware};
use cache_runtime::Cache;
use cache_runtime::web::ResponseCacheLayer;
use test_servers::{Chromium, Nginx};

use crate::{Fields, client, serve};

/// What the layer must not announce. It shows that the test would notice.
const UNSAFE: [(&str, &str); 1] = [("cache-control", "max-age=3600")];

fn layer() -> ResponseCacheLayer {
    ResponseCacheLayer::new(Duration::from_hours(1)).cache(Cache::new())
}

fn session(headers: &HeaderMap) -> Option<String> {
    let cookies = headers.get("cookie")?.to_str().ok()?;
    cookies.split("; ").find_map(|it| it.strip_prefix("user=")).map(String::from)
}

/// Visits each page twice as each user, by `fetch` and in a frame, and reports what it saw.
const SCRIPT: &str = "<body><script>
const framed = url => new Promise(done => {
  const frame = Object.assign(document.createElement('iframe'), { src: url });
  frame.onload = () => done(frame.contentDocument.body.innerText);
  document.body.append(frame);
});
(async () => {
  document.cookie = '_ga=1';
  const seen = {};
  for (const user of ['nobody', 'ada', 'nobody', 'bob', 'ada']) {
    await fetch('/login/' + user, { method: 'POST' });
    for (const page of ['default', 'public', 'vary', 'key', 'user', 'own', 'unsafe']) {
      const fetched = async () => (await fetch('/' + page)).text();
      const texts = new Set([await fetched(), await fetched(), await framed('/' + page)]);
      (seen[page] ??= []).push(...texts);
    }
  }
  await fetch('/report', { method: 'POST', body: JSON.stringify(seen) });
})();
</script>";

#[tokio::test]
#[ignore = "needs chromium; `tests/run` installs it"]
async fn a_browser_never_shows_the_last_users_page() {
    async fn me(headers: HeaderMap) -> ([(&'static str, &'static str); 1], String) {
        (
            [("last-modified", "Sun, 06 Nov 1994 08:49:37 GMT")],
            session(&headers).unwrap_or("nobody".into()),
        )
    }
    async fn login(Path(user): Path<String>) -> [(&'static str, String); 1] {
        let end = if user == "nobody" { "; Max-Age=0" } else { "" };
        [("set-cookie", format!("user={user}; Path=/{end}"))]
    }
    let language =
        |parts: &Parts| parts.headers.get("accept-language").map(|it| it.as_bytes().to_vec());
    let by_user = || layer().user(|parts| session(&parts.headers));
    let lasting = async |headers: HeaderMap| {
        (session(&headers).map(|_| [("cache-control", "private, max-age=3600")]), me(headers).await)
    };
    let (report, mut reports) = tokio::sync::mpsc::channel(1);
    let router = Router::new()
        .route("/", get(Html(SCRIPT)))
        .route("/login/{user}", post(login))
        .route("/report", post(async move |text: String| report.send(text).await.unwrap()))
        .route("/default", get(me).layer(layer().ignore_cookies(["_ga"])))
        .route("/public", get(me).layer(layer().ignore_cookies(["_ga"]).public()))
        .route("/vary", get(me).layer(layer().vary(language)))
        .route("/key", get(me).layer(layer().key(|parts| parts.uri.path().to_owned())))
        .route("/user", get(me).layer(by_user()))
        .route("/own", get(lasting).layer(by_user()))
        .route("/unsafe", get(async |headers| (UNSAFE, me(headers).await)));
    let _browser = Chromium::open(&serve(router).await);
    let report =
        tokio::time::timeout(Duration::from_mins(2), reports.recv()).await.unwrap().unwrap();

    let seen: std::collections::BTreeMap<String, Vec<String>> =
        serde_json::from_str(&report).unwrap();
    assert_eq!(seen.len(), 7);
    for (page, users) in seen {
        assert_eq!(
            users == ["nobody", "ada", "nobody", "bob", "ada"],
            page != "unsafe",
            "{page}: {users:?}"
        );
    }
}

#[tokio::test]
#[ignore = "needs nginx; `tests/run` installs it"]
async fn a_proxy_never_answers_for_a_request_that_the_application_would_refuse() {
    async fn check_key(request: Request) -> Result<Request, StatusCode> {
        let is_known = ["x-api-key", "authorization", "cookie"]
            .iter()
            .any(|it| request.headers().get(*it).is_some_and(|it| it == "secret"));
        if is_known { Ok(request) } else { Err(StatusCode::UNAUTHORIZED) }
    }
    let data = || get(async || "data");
    let router = Router::new()
        .route("/default", data().layer(layer()))
        .route("/everyone", data().layer(layer().ignore_credentials()))
        .route("/user", data().layer(layer().user(|_| Some(7)).public()))
        .route("/vary", data().layer(layer().vary(|_| ()).public()))
        .route("/public", data().layer(layer().vary_headers(["x-api-key"]).public()))
        .route("/unsafe", get(async || (UNSAFE, "data")))
        .layer(middleware::map_request(check_key));
    let nginx = Nginx::caching(&serve(router).await);
    let get = async |page: &str, fields: Fields<'_>| {
        let request = client().get(format!("{}/{page}", nginx.url()));
        let response = fields
            .iter()
            .fold(request, |it, (name, value)| it.header(*name, *value))
            .send()
            .await
            .unwrap();
        (response.status().as_u16(), response.headers()["x-nginx"] == "HIT")
    };
    for page in ["default", "everyone", "user", "vary", "public"] {
        for name in ["x-api-key", "authorization", "cookie"] {
            assert_eq!(get(page, &[(name, "secret")]).await, (200, false));
            let is_shared = (page, name) == ("public", "x-api-key");
            assert_eq!(get(page, &[(name, "secret")]).await, (200, is_shared), "{page} {name}");
            assert_eq!(
                [get(page, &[]).await.0, get(page, &[(name, "wrong")]).await.0],
                [401; 2],
                "{page} {name}"
            );
        }
    }
    get("unsafe", &[("x-api-key", "secret")]).await;
    assert_eq!(get("unsafe", &[]).await, (200, true));
}

//! The layer and its options.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Response};
use serde::Serialize;

use super::ignored::Ignored;
use super::known_vary::KnownVary;
use crate::Cache;
use crate::base::error::Error;
use crate::engine::tier::Codec;
use crate::key::KeyWriter;
use crate::options::rules::Rules;

type WriteKey = dyn Fn(&Parts, &mut KeyWriter) + Send + Sync;
/// `false` if it names nobody.
type WriteUser = dyn Fn(&Parts, &mut KeyWriter) -> bool + Send + Sync;
type Test<T> = dyn Fn(&T) -> bool + Send + Sync;

/// Caches whole responses of any tower HTTP service, with the shared loads, bounds, statistics,
/// tags and [`control`](crate::control) of the attributes.
///
/// A hit skips the handler and its extractors, so **authentication goes outside this layer**.
/// Browsers may keep a response for its lifetime, and shared caches only under [`public`](Self::public).
/// `docs/web.md` has set-ups to copy, and lists what is and is not stored.
///
/// ```
/// use std::time::Duration;
/// use axum::{Router, routing::get};
/// use cache_runtime::web::ResponseCacheLayer;
///
/// let cached = ResponseCacheLayer::new(Duration::from_secs(30)).swr(Duration::from_secs(10));
/// let app: Router = Router::new().route("/news", get(async || "…")).layer(cached);
/// ```
#[derive(Clone)]
#[must_use]
#[expect(clippy::struct_excessive_bools, reason = "each is an option of its own")]
pub struct ResponseCacheLayer {
    pub(super) rules: Rules,
    pub(super) prefix: String,
    pub(super) methods: Vec<Method>,
    pub(super) vary: Vec<Arc<WriteKey>>,
    pub(super) vary_headers: Vec<HeaderName>,
    pub(super) key: Option<Arc<WriteKey>>,
    pub(super) user: Option<Arc<WriteUser>>,
    pub(super) ignored: Ignored,
    pub(super) statuses: Vec<u16>,
    pub(super) omitted: Vec<HeaderName>,
    pub(super) is_public: bool,
    pub(super) skip: Option<Arc<Test<Parts>>>,
    pub(super) should_cache: Option<Arc<Test<Response<Bytes>>>>,
    pub(super) sets_headers: bool,
    pub(super) max_body_bytes: usize,
    pub(super) ignores_credentials: bool,
    pub(super) ignores_client_directives: bool,
    pub(super) codec: Option<Codec>,
    pub(super) cache: Option<Cache>,
    /// Keeps apart the entries of two layers that see the same requests. Clones have the same.
    pub(super) id: u64,
    /// An option that cannot be honoured. Every request then passes through.
    pub(super) misconfiguration: Option<Error>,
    pub(super) known_vary: Arc<KnownVary>,
    /// Filled only in a service's copy, whose options no longer change.
    pub(super) announced: OnceLock<Announced>,
}

impl ResponseCacheLayer {
    /// Keeps responses to `GET` for `ttl`, or for a shorter `max-age` of their own.
    pub fn new(ttl: Duration) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self {
            rules: Rules { ttl: Some(ttl), ..Rules::DEFAULT },
            prefix: "http".into(),
            methods: vec![Method::GET],
            vary: Vec::new(),
            vary_headers: Vec::new(),
            key: None,
            user: None,
            ignored: Ignored::default(),
            statuses: vec![200],
            omitted: Vec::new(),
            is_public: false,
            skip: None,
            should_cache: None,
            sets_headers: true,
            max_body_bytes: 1 << 20,
            ignores_credentials: false,
            ignores_client_directives: false,
            codec: None,
            cache: None,
            id: NEXT.fetch_add(1, Relaxed),
            misconfiguration: None,
            known_vary: Arc::default(),
            announced: OnceLock::new(),
        }
    }

    /// How long after `ttl` a stale response is returned at once, while the request is replayed in
    /// the background.
    pub fn swr(mut self, window: Duration) -> Self {
        self.rules.swr = window;
        self
    }

    /// How long after `ttl` the last good response is returned in place of a 5xx or an error of the
    /// service.
    pub fn fallback(mut self, window: Duration) -> Self {
        self.rules.fallback = window;
        self
    }

    /// After a 5xx or an error of the service, requests get the stale response or the fallback for
    /// this long, and the handler does not run for them. Without either, it does run.
    pub fn retry_after(mut self, pause: Duration) -> Self {
        self.rules.retry_after = Some(pause);
        self
    }

    /// A handler finishes, and its response is stored, even if every client has disconnected.
    pub fn detach(mut self) -> Self {
        self.rules.detach = true;
        self
    }

    /// A request that has a [`fallback`](Self::fallback) waits only this long for the handler, which
    /// goes on as under [`detach`](Self::detach).
    pub fn soft_timeout(mut self, limit: Duration) -> Self {
        self.rules.soft_timeout = limit;
        self
    }

    /// The methods to cache, in place of `GET`. `HEAD` is answered from a cached response to `GET`,
    /// and never stores one.
    pub fn methods(mut self, methods: impl IntoIterator<Item = Method>) -> Self {
        self.methods = methods.into_iter().collect();
        self
    }

    /// The statuses to store, in place of 200. Incomplete responses (1xx, 206, 304) are never
    /// stored.
    pub fn statuses(mut self, statuses: impl IntoIterator<Item = u16>) -> Self {
        self.statuses = statuses.into_iter().collect();
        if let Some(status) = self.statuses.iter().find(|status| !(100..1000).contains(*status)) {
            self.misconfiguration =
                Some(Error::Config(format!("`statuses` has {status}, which is no status")));
        }
        self
    }

    /// Adds these request fields to the key, and to the `Vary` of each response. Requests with
    /// credentials still pass through.
    pub fn vary_headers(mut self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let names = self.field_names("vary_headers", names);
        self.vary_headers.extend(names);
        self
    }

    /// Identifies the user, from a header or an extension. The identity goes into the key in place
    /// of `Authorization` and `Cookie`, so **it must cover all that the answer depends on**, such
    /// as tenant and role. `None` passes the request through.
    ///
    /// Responses marked `private` are then stored too. Browsers must ask again each time, and get a
    /// 304 if they have the response, unless its `ETag` is the handler's own.
    pub fn user<K: Serialize>(
        mut self,
        user: impl Fn(&Parts) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        self.user = Some(Arc::new(move |parts, key| {
            let user = user(parts);
            key.write(&user);
            user.is_some()
        }));
        self
    }

    /// Cookies that the application neither reads nor sets, such as those of analytics. `*` matches
    /// any text. They are removed from a cacheable request before its key is made and the handler
    /// runs.
    pub fn ignore_cookies(mut self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.ignored.add_cookies(names);
        self
    }

    /// As [`ignore_cookies`](Self::ignore_cookies), for the fields of the query. Invalidation by URI
    /// ignores them too.
    pub fn ignore_query(mut self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.ignored.add_query(names);
        self
    }

    /// More response fields that are for one request alone, and are left out of what is stored.
    /// Request ids and trace fields always are.
    pub fn omit_fields(mut self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let names = self.field_names("omit_fields", names);
        self.omitted.extend(names);
        self
    }

    /// Lets shared caches, such as a CDN, keep the responses too. **They then answer without the
    /// layers outside this one**, so this is for pages that anyone may see. It has no effect
    /// together with [`vary`](Self::vary), [`key`](Self::key) or [`user`](Self::user).
    pub fn public(mut self) -> Self {
        self.is_public = true;
        self
    }

    /// Adds to the key. Requests with credentials are then cached too, with those in the key. No other
    /// cache can know what the closure reads, so browsers must ask again each time. For request
    /// fields, prefer [`vary_headers`](Self::vary_headers).
    pub fn vary<K: Serialize>(
        mut self,
        vary: impl Fn(&Parts) -> K + Send + Sync + 'static,
    ) -> Self {
        self.vary.push(Arc::new(move |parts, key| key.write(&vary(parts))));
        self
    }

    /// Replaces host, path and query in the key. Method and body stay, and credentials are treated
    /// as under [`vary`](Self::vary).
    pub fn key<K: Serialize>(mut self, key: impl Fn(&Parts) -> K + Send + Sync + 'static) -> Self {
        self.key = Some(Arc::new(move |parts, writer| writer.write(&key(parts))));
        self
    }

    /// `true` passes a request through. Other caches cannot tell which ones that is, so the layer
    /// announces `private, no-cache`. To leave out whole routes, add them after the layer instead.
    pub fn skip(mut self, skip: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        self.skip = Some(Arc::new(skip));
        self
    }

    /// Is called for each response that could be stored. On `false` the response is neither stored
    /// nor shared with other requests.
    pub fn should_cache(
        mut self,
        should_cache: impl Fn(&Response<Bytes>) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.should_cache = Some(Arc::new(should_cache));
        self
    }

    /// Whether to set `Cache-Status`, `X-Cache`, `Age`, `Cache-Control`, `Vary` and `ETag`. The default
    /// is `true`. Without them, a lifetime that the handler announces still gets its `Age` and `Vary`.
    pub fn headers(mut self, sets_headers: bool) -> Self {
        self.sets_headers = sets_headers;
        self
    }

    /// A larger body, of a request or of a response, passes through. The default is 1 MiB.
    pub fn max_body_bytes(mut self, bytes: usize) -> Self {
        self.max_body_bytes = bytes;
        self
    }

    /// The group for `invalidate_prefix`, and the name in statistics. The default is `http`.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Caches requests with `Authorization` or `Cookie`, and leaves those out of the key: for
    /// routes whose answer is the same for everyone.
    pub fn ignore_credentials(mut self) -> Self {
        self.ignores_credentials = true;
        self
    }

    /// Does not let a request's `Cache-Control` bypass the cache or force a reload.
    pub fn ignore_client_directives(mut self) -> Self {
        self.ignores_client_directives = true;
        self
    }

    /// Limits how long the copy in memory lives, if the cache has a remote store. With zero there
    /// is no such copy.
    #[cfg(feature = "remote")]
    pub fn local_ttl(mut self, ttl: Duration) -> Self {
        self.rules.local_ttl = Some(ttl);
        self
    }

    /// The cache to use in place of the current one. The handler runs in it too, so that the tags
    /// of its cached calls reach the response.
    pub fn cache(mut self, cache: Cache) -> Self {
        self.cache = Some(cache);
        self
    }

    fn field_names(
        &mut self,
        option: &str,
        names: impl IntoIterator<Item: AsRef<str>>,
    ) -> Vec<HeaderName> {
        let parse = |name: &str| {
            let cause =
                || Error::Config(format!("`{option}` has {name:?}, which is no field's name"));
            name.parse().ok().filter(|_| !name.contains('*')).ok_or_else(cause)
        };
        let names: Result<_, _> = names.into_iter().map(|name| parse(name.as_ref())).collect();
        names.map_err(|cause| self.misconfiguration = Some(cause)).unwrap_or_default()
    }

    /// Whether a closure writes part of the key, so that `Vary` cannot name what it depends on.
    pub(super) fn has_closure(&self) -> bool {
        self.key.is_some() || self.user.is_some() || !self.vary.is_empty()
    }
}

impl fmt::Debug for ResponseCacheLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseCacheLayer")
            .field("prefix", &self.prefix)
            .field("methods", &self.methods)
            .field("rules", &self.rules)
            .finish_non_exhaustive()
    }
}

/// The values that most of a layer's responses get.
#[derive(Clone)]
pub(super) struct Announced {
    pub(super) names: Vec<HeaderName>,
    pub(super) vary: Option<HeaderValue>,
    pub(super) max_age: u64,
    pub(super) control: HeaderValue,
}

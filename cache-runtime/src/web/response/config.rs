//! The layer and its options.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Response};
use serde::Serialize;

use crate::Cache;
use crate::key::KeyWriter;
use crate::rules::Rules;
use crate::tier::Codec;

type WriteKey = dyn Fn(&Parts, &mut KeyWriter) + Send + Sync;
type Test<T> = dyn Fn(&T) -> bool + Send + Sync;

/// Caches whole responses of any tower HTTP service, with the shared loads, bounds, statistics,
/// tags and [`control`](crate::control) of the attributes.
///
/// A hit skips the handler and its extractors, so **authentication goes outside this layer**.
/// `docs/web.md` lists what is and is not stored.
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
pub struct ResponseCacheLayer {
    pub(super) rules: Rules,
    pub(super) prefix: String,
    pub(super) methods: Vec<Method>,
    pub(super) vary: Vec<Arc<WriteKey>>,
    pub(super) key: Option<Arc<WriteKey>>,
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
            key: None,
            skip: None,
            should_cache: None,
            sets_headers: true,
            max_body_bytes: 1 << 20,
            ignores_credentials: false,
            ignores_client_directives: false,
            codec: None,
            cache: None,
            id: NEXT.fetch_add(1, Relaxed),
        }
    }

    /// How long after `ttl` a stale response answers at once, while the request is replayed in the
    /// background.
    pub fn swr(mut self, window: Duration) -> Self {
        self.rules.swr = window;
        self
    }

    /// How long after `ttl` the last good response covers a 5xx or an error of the service.
    pub fn fallback(mut self, window: Duration) -> Self {
        self.rules.fallback = window;
        self
    }

    /// The methods to cache, in place of `GET`. `HEAD` is answered from `GET` and never fills it.
    pub fn methods(mut self, methods: impl IntoIterator<Item = Method>) -> Self {
        self.methods = methods.into_iter().collect();
        self
    }

    /// Adds to the key. Requests with credentials are then cached too, with those in the key.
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

    /// `true` passes a request through.
    pub fn skip(mut self, skip: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        self.skip = Some(Arc::new(skip));
        self
    }

    /// Sees each response that could be stored. `false` keeps it for its own request.
    pub fn should_cache(
        mut self,
        should_cache: impl Fn(&Response<Bytes>) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.should_cache = Some(Arc::new(should_cache));
        self
    }

    /// Whether to set `X-Cache`, `Age` and `Cache-Control`. The default is `true`.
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
    /// public routes, or where [`vary`](Self::vary) names the user.
    pub fn ignore_credentials(mut self) -> Self {
        self.ignores_credentials = true;
        self
    }

    /// Does not let a request's `Cache-Control` bypass or reload.
    pub fn ignore_client_directives(mut self) -> Self {
        self.ignores_client_directives = true;
        self
    }

    /// Caps the life of the copy in memory, where the cache has a remote store. Zero keeps none.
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

    /// Whether the key depends on who is asking, as far as the layer can tell.
    pub(super) fn is_personal(&self) -> bool {
        self.key.is_some() || !self.vary.is_empty()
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

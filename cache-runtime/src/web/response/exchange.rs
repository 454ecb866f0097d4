//! One request on the read path.

use std::any::TypeId;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH};
use http::request::Parts;
use http::{HeaderName, Method, Request};
use parking_lot::Mutex;

use super::admission::Use;
use super::config::ResponseCacheLayer;
use super::fill::Judged;
use super::handler::Handler;
use super::key::{cached_as, full_uri, write_fields};
use super::reply::Reply;
use super::status::{Bypass, Miss, Status};
use super::stored::Lifetime;
use crate::base::error::{Error, catch_panic};
use crate::call::background::{Detachable, Detached, KeyCheck, Moving};
use crate::call::{self, Caller};
use crate::call::{Call, Hook, Outcome, Plan, Returns, Shape, Verdict, hit_in_context};
use crate::context::{Context, Within};
use crate::entry::Route;
use crate::entry::function::{Function, Origin};
use crate::invalidation::{Tag, TagKind};
use crate::key::{KeyRef, KeyWriter};
use crate::stats::{Counter, Phase};

/// Keys that one request may try. The first tells which fields matter, so two are enough unless a
/// route keeps changing its `Vary`.
const MAX_KEYS_TRIED: usize = 3;

/// What the read path sees of a handler's outcome. The outcome itself stays with its request.
type Loaded = Result<Reply, Verdict>;

/// What the handler gave, if it ran for this request.
type Handled<E> = Option<Result<Judged, E>>;

pub(super) enum Answer<E> {
    /// Without a status it is a hit, and its age tells whether it is stale.
    Cached(Reply, Option<Status>),
    Handled(Box<Judged>, Miss),
    Failed(E),
    PassThrough(Bypass),
}

/// A request whose body has been read, so that it can be sent more than once.
#[derive(Clone)]
pub(super) struct Exchange {
    pub(super) layer: Arc<ResponseCacheLayer>,
    pub(super) parts: Parts,
    pub(super) body: Bytes,
    pub(super) usage: Use,
    /// The fields that its key has because a response varies by them.
    pub(super) vary: Vec<HeaderName>,
}

impl ResponseCacheLayer {
    fn caller(&self) -> Caller<'_> {
        let origin = Origin::Runtime { family: "http", name: &self.prefix, value_type: "response" };
        Caller { cache: None, kind: TypeId::of::<Reply>(), origin }
    }

    pub(super) fn function(&self) -> Arc<Function> {
        let Caller { kind, origin, .. } = self.caller();
        Context::current().cache(None).engine.functions.get(kind, origin, &self.rules)
    }

    pub(super) fn report(&self, phase: Phase, cause: Error) {
        let stats = &self.function().stats;
        Context::current().cache(None).engine.recorder.fault(Some(stats), phase, cause);
    }

    pub(super) fn shape(&self) -> Shape<Loaded, Reply, Verdict> {
        let mut returns = Returns::result();
        returns.copy = Reply::from_entry;
        let mut shape = returns.shape();
        shape.values.weigh = Some(Hook::Plain(Reply::weight));
        shape.values.codec = self.codec;
        shape.verdict = Some(Verdict::clone);
        shape
    }
}

/// Where to look for a request's variant.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Memory,
    Store,
}

pub(super) enum Located {
    /// Fresh from the store, and counted as a hit.
    Hit(Reply),
    /// The request's own variant, of any age.
    Own(Reply),
    Missing(Miss),
}

impl Exchange {
    fn write_key(&self, key: &mut KeyWriter) {
        // Another process gives its layers other ids.
        key.write(&self.layer.codec.is_none().then_some(self.layer.id));
        self.layer.write_request(&self.parts, &self.body, key);
        self.layer.write_routing(&self.parts, key);
        key.write(&self.vary.len());
        write_fields(&self.parts.headers, &self.vary, key);
    }

    /// `None` if the key cannot be made.
    pub(super) fn with_key<T>(&self, look: impl FnOnce(&KeyRef<'_>) -> T) -> Option<T> {
        let mut key = KeyWriter::new();
        catch_panic("the key", || self.write_key(&mut key)).ok()?;
        Some(look(&KeyRef::new(self.layer.caller().kind, key.words().ok()?)))
    }

    pub(super) fn describe(&self) -> Arc<Call> {
        let mut key = KeyWriter::new();
        let written = catch_panic("the key", || self.write_key(&mut key));
        call::describe(self.layer.caller(), written.map(|()| &key), false, &|plan| {
            self.write_plan(plan);
        })
    }

    fn write_plan(&self, plan: &mut Plan) {
        let Self { layer, parts, body, .. } = self;
        plan.rules = layer.rules.clone();
        plan.is_reload = self.usage == Use::Reload;
        plan.tags.push(Tag::new(TagKind::Prefix, &*layer.prefix));
        plan.tags
            .extend([layer.uri_tag(parts), layer.request_tag(parts, body)].into_iter().flatten());
        let route = Route {
            method: cached_as(&parts.method).as_str().into(),
            path: full_uri(parts).path().into(),
        };
        plan.route = Some(Arc::new(route));
    }

    /// Earlier releases also stored a `private` response under a key with just a cookie.
    pub(super) fn may_have(&self, reply: &Reply) -> bool {
        let (layer, stored) = (&self.layer, &reply.stored);
        let is_private = match stored.lifetime {
            Some(Lifetime::PrivateMaxAge(max_age)) => {
                !layer.sets_headers || max_age != layer.usual_max_age(stored.initial_age)
            }
            _ => stored.is_private,
        };
        !is_private || layer.key_names_user(&self.parts.headers)
    }

    fn may_use(&self, reply: &Reply) -> bool {
        reply.stored.suits(&self.parts.headers) && self.may_have(reply)
    }

    /// A fresh response in memory under the key as it stands.
    pub(super) fn hit(&self) -> Option<Reply> {
        let take = |entry: &_| Reply::from_entry(entry).filter(|reply| self.may_use(reply));
        self.with_key(|key| hit_in_context(None, key, None, take))?
    }

    pub(super) async fn answer<H: Handler>(&mut self, handler: &mut H) -> Answer<H::Error> {
        let outer_refresh = Context::current().refresh;
        let is_reload = self.usage == Use::Reload || outer_refresh > 0;
        if outer_refresh > 0 {
            // The application's `refresh` promises more than a client's reload, and takes its place.
            self.usage = Use::Read;
        }
        let located = Within::changed(|context| context.refresh = 0, self.find(is_reload)).await;
        let (miss, old) = match located {
            Err(bypass) => return Answer::PassThrough(bypass),
            Ok(Located::Hit(reply)) => return Answer::Cached(reply, None),
            Ok(Located::Own(reply)) => (Miss::Stale, Some(reply)),
            Ok(Located::Missing(miss)) => (miss, None),
        };
        if !(is_reload || old.as_ref().is_some_and(|old| !self.may_have(old))) {
            return self.read(handler, miss, None).await;
        }
        let answer = crate::refresh(self.read(handler, Miss::Reload, Some(outer_refresh))).await;
        let new = if let Answer::Handled(judged, _) = &answer {
            judged.stored.clone().ok()
        } else {
            None
        };
        if let Some(reloaded) = new.map(Reply::new).or(old) {
            self.drop_twin(&reloaded).await;
        }
        answer
    }

    async fn find(&mut self, is_reload: bool) -> Result<Located, Bypass> {
        if self.with_key(|_| ()).is_none() {
            // This reports the fault.
            self.describe();
            return Err(Bypass::Error);
        }
        let has_store = Context::with(|it| it.cache(None).engine.has_store()) == Some(true);
        let has_store = has_store && self.layer.codec.is_some();
        // A reload must replace what all processes see, whatever this one has a copy of.
        if !(is_reload && has_store) {
            match self.locate(Place::Memory, false).await {
                Located::Missing(Miss::Uri) if has_store => {}
                located if is_reload => return Ok(located),
                located => return Ok(self.hit().map_or(located, Located::Hit)),
            }
        }
        Ok(self.locate(Place::Store, !is_reload).await)
    }

    /// A reload is for the response alone, so the handler gets its `outer_refresh` back: a client
    /// must not be able to send every nested call to the database.
    async fn read<H: Handler>(
        &mut self,
        handler: &mut H,
        mut miss: Miss,
        outer_refresh: Option<u64>,
    ) -> Answer<H::Error> {
        for _ in 0..MAX_KEYS_TRIED {
            let (call, mut own) = (self.describe(), None);
            if call.cached_key().is_none() && call.context.probe.is_none() {
                return Answer::PassThrough(Bypass::Disabled);
            }
            let loaded = if self.parts.method == Method::HEAD {
                let peek = crate::peek(async {
                    self.run(self.describe(), handler, &mut None, None).await
                });
                let Some(loaded) = peek.await else { return Answer::PassThrough(Bypass::Head) };
                loaded
            } else {
                self.run(Arc::clone(&call), handler, &mut own, outer_refresh).await
            };
            let outcome = call.outcome.get().copied();
            let cached = loaded
                .ok()
                .filter(|_| own.is_none() || matches!(outcome, Some(Outcome::Answered { .. })));
            match (cached, own) {
                (Some(reply), own) if self.may_use(&reply) => {
                    let failure = own.and_then(Result::ok).map(|it| it.response.status());
                    let status = match outcome {
                        Some(Outcome::Answered { how: Counter::Wait, .. }) => {
                            Some(Status::Collapsed(miss))
                        }
                        Some(Outcome::Answered {
                            how: Counter::Miss | Counter::FailedWait,
                            ..
                        }) => Some(Status::Fallback(failure)),
                        Some(Outcome::Answered { how: Counter::Remote, is_stale: true }) => {
                            Some(Status::Stale(None))
                        }
                        _ => None,
                    };
                    return Answer::Cached(reply, status);
                }
                (_, Some(Err(error))) => return Answer::Failed(error),
                (_, Some(Ok(mut judged))) => {
                    if judged.stored.is_ok() && outcome != Some(Outcome::Stored) {
                        judged.stored = Err("not-kept");
                    }
                    return Answer::Handled(Box::new(judged), miss);
                }
                (Some(other), None) => _ = self.widen_key(&other),
                (None, None) => {}
            }
            miss = Miss::Vary;
        }
        Answer::PassThrough(Bypass::Vary)
    }

    async fn run<H: Handler>(
        &self,
        call: Arc<Call>,
        handler: &mut H,
        own: &mut Handled<H::Error>,
        outer_refresh: Option<u64>,
    ) -> Loaded {
        if !self.layer.rules.detaches() {
            return self.run_here(call, handler, own, outer_refresh).await;
        }
        let (exchange, mut handler) = (Arc::new(self.clone()), handler.clone());
        let (for_key, outcome) = (Arc::clone(&exchange), Arc::new(Mutex::new(None)));
        let (detachable, slot) =
            (Detachable::new(&call, &self.layer.shape()), Arc::clone(&outcome));
        let future = async move {
            let mut own = None;
            let loaded = exchange.run_here(call, &mut handler, &mut own, outer_refresh).await;
            *slot.lock() = own;
            loaded
        };
        let write_key = Box::new(move |key: &mut _| for_key.write_key(key));
        let loaded = detachable.run(Some(write_key), Box::pin(future)).await;
        *own = outcome.lock().take();
        loaded
    }

    async fn run_here<H: Handler>(
        &self,
        call: Arc<Call>,
        handler: &mut H,
        own: &mut Handled<H::Error>,
        outer_refresh: Option<u64>,
    ) -> Loaded {
        let fill = |handler| async move {
            let mut context = Context::current();
            context.refresh = outer_refresh.unwrap_or(context.refresh);
            Within::new(context, self.fill(handler, own)).await
        };
        let replay =
            Moving { own: |handler: &mut H| (handler.clone(), self.clone()), body: Self::replay };
        call::run(call, self.layer.shape(), handler, fill, replay).await
    }

    async fn fill<H: Handler>(&self, handler: &mut H, own: &mut Handled<H::Error>) -> Loaded {
        // The cache needs the whole response, whatever this client has. The layer makes its 304.
        let mut parts = self.parts.clone();
        if cached_as(&parts.method) == Method::GET {
            parts.headers.remove(IF_NONE_MATCH);
            parts.headers.remove(IF_MODIFIED_SINCE);
        }
        let request = Request::from_parts(parts, Body::from(self.body.clone()));
        let outcome = match handler.handle(request).await {
            Ok(response) => Ok(self.layer.judge(&self.parts.headers, response).await),
            Err(error) => Err(error),
        };
        match own.insert(outcome) {
            Ok(Judged { stored: Ok(stored), .. }) => Ok(Reply::new(Arc::clone(stored))),
            Ok(judged) => Err(judged.verdict()),
            Err(_) => Err(Verdict::Cover),
        }
    }

    fn replay<H: Handler>((mut handler, exchange): (H, Self), check: KeyCheck) -> Detached<Loaded> {
        Box::pin(async move {
            if !check.passes(|key| exchange.write_key(key)) {
                return None;
            }
            Some(exchange.fill(&mut handler, &mut None).await)
        })
    }
}

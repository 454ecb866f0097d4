//! One request on the read path.

use std::any::TypeId;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH};
use http::request::Parts;
use http::{HeaderName, Method, Request};

use super::config::ResponseCacheLayer;
use super::fill::Unstored;
use super::handler::Handler;
use super::reply::Reply;
use super::request::{cached_as, full_uri, write_fields};
use crate::background::{Detached, KeyCheck, Moving};
use crate::call::{Hook, Plan, Returns, Shape, hit_in_context};
use crate::context::{Context, Within};
use crate::entry::Route;
use crate::error::{Error, guard};
use crate::function::Origin;
use crate::key::{KeyRef, KeyWriter};
use crate::read::{self, Caller};
use crate::stats::{Counter, Phase};
use crate::tags::{Kind, Label};

/// Entries that one request may try. The first tells which fields matter, so two are enough
/// unless a route keeps changing its `Vary`.
const MAX_VARIANTS_TRIED: usize = 3;

type Outcome<E> = Result<Reply, Unstored<E>>;

/// A request whose body has been read, so that it can be sent more than once.
#[derive(Clone)]
pub(super) struct Exchange {
    pub(super) layer: Arc<ResponseCacheLayer>,
    pub(super) parts: Parts,
    pub(super) body: Bytes,
    /// The fields that an entry for this request has turned out to vary by.
    pub(super) vary: Vec<HeaderName>,
}

impl ResponseCacheLayer {
    fn caller(&self) -> Caller<'_> {
        let origin = Origin::Runtime { family: "http", name: &self.prefix, value_type: "response" };
        Caller { cache: None, kind: TypeId::of::<Reply>(), origin }
    }

    /// Counts a request that does not use the cache, and reports the fault that is the reason.
    pub(super) fn note(&self, counter: Option<Counter>, fault: Option<(Phase, Error)>) {
        let (context, Caller { kind, origin, .. }) = (Context::current(), self.caller());
        let engine = &context.cache(None).engine;
        let tally = &engine.functions.get(kind, origin).tally;
        if let Some(counter) = counter {
            tally.count(counter);
        }
        if let Some((phase, cause)) = fault {
            engine.recorder.fault(Some(tally), phase, cause);
        }
    }

    fn shape<E>(&self) -> Shape<Outcome<E>, Reply, Unstored<E>> {
        let mut returns = Returns::result();
        returns.copy = Reply::from_entry;
        let mut shape = returns.shape();
        shape.values.weigh = Some(Hook::Plain(Reply::weight));
        shape.values.codec = self.codec;
        shape.declines = Some(Unstored::is_answer);
        shape
    }
}

impl Exchange {
    pub(super) fn into_request(self) -> Request<Body> {
        Request::from_parts(self.parts, self.body.into())
    }

    fn write_key(&self, key: &mut KeyWriter) {
        // Another process gives its layers other ids.
        key.write(&self.layer.codec.is_none().then_some(self.layer.id));
        self.layer.write_request(&self.parts, &self.body, key);
        self.layer.write_routing(&self.parts, key);
        key.write(&self.vary.len());
        write_fields(&self.parts.headers, &self.vary, key);
    }

    fn write_plan(&self, plan: &mut Plan) {
        let Self { layer, parts, body, .. } = self;
        plan.rules = layer.rules.clone();
        plan.labels.push(Label::new(Kind::Prefix, &*layer.prefix));
        plan.labels.extend(
            [layer.uri_label(parts), layer.request_label(parts, body)].into_iter().flatten(),
        );
        let route = Route {
            method: cached_as(&parts.method).as_str().into(),
            path: full_uri(parts).path().into(),
        };
        plan.route = Some(Arc::new(route));
    }

    /// `None` leaves the request to be passed through.
    pub(super) async fn answer<H: Handler>(
        &mut self,
        handler: &mut H,
        reloads: bool,
    ) -> Option<Outcome<H::Error>> {
        for _ in 0..MAX_VARIANTS_TRIED {
            let found = match (self.parts.method == Method::HEAD, reloads) {
                (true, _) => Box::pin(crate::peek(self.read(handler, None))).await?,
                (false, true) => {
                    Box::pin(crate::refresh(self.read(handler, Some(Context::current().refresh))))
                        .await
                }
                (false, false) => self.read(handler, None).await,
            };
            match found {
                Ok(reply) if !reply.suits(&self.parts.headers) => {
                    self.vary.extend_from_slice(reply.vary());
                    self.vary.sort_unstable_by(|one, other| one.as_str().cmp(other.as_str()));
                    self.vary.dedup();
                }
                outcome => return Some(outcome),
            }
        }
        None
    }

    /// A reload is for the response alone, so the handler gets its `outer_refresh` back: a client
    /// must not be able to send every nested call to the database.
    async fn read<H: Handler>(
        &self,
        handler: &mut H,
        outer_refresh: Option<u64>,
    ) -> Outcome<H::Error> {
        let call = {
            let (caller, mut key, mut fresh) = (self.layer.caller(), KeyWriter::new(), None);
            let written = guard("the key", || self.write_key(&mut key));
            if let (Ok(()), Ok(words)) = (&written, key.words()) {
                // Another variant is handed back for its `Vary`, and does not count as a hit.
                hit_in_context(None, &KeyRef::new(caller.kind, words), None, |entry| {
                    fresh = Reply::from_entry(entry);
                    fresh.as_ref()?.suits(&self.parts.headers).then_some(())
                });
            }
            if let Some(reply) = fresh {
                return Ok(reply);
            }
            read::describe(caller, written.map(|()| &key), false, &|plan| self.write_plan(plan))
        };
        let fill = |handler| async move {
            let mut context = Context::current();
            context.refresh = outer_refresh.unwrap_or(context.refresh);
            Within::new(context, self.fill(handler)).await
        };
        let replay =
            Moving { own: |handler: &mut H| (handler.clone(), self.clone()), body: Self::replay };
        read::run(call, self.layer.shape(), handler, fill, replay).await
    }

    async fn fill<H: Handler>(&self, handler: &mut H) -> Outcome<H::Error> {
        // The cache needs the whole response, whatever this client has. The layer makes its 304.
        let mut parts = self.parts.clone();
        if cached_as(&parts.method) == Method::GET {
            parts.headers.remove(IF_NONE_MATCH);
            parts.headers.remove(IF_MODIFIED_SINCE);
        }
        let response = handler
            .handle(Request::from_parts(parts, self.body.clone().into()))
            .await
            .map_err(Unstored::Error)?;
        self.layer
            .judge(&self.parts, response, |cause| {
                self.layer.note(None, Some((Phase::Write, cause)));
            })
            .await
    }

    fn replay<H: Handler>(
        (mut handler, exchange): (H, Self),
        check: KeyCheck,
    ) -> Detached<Outcome<H::Error>> {
        Box::pin(async move {
            if !check.passes(|key| exchange.write_key(key)) {
                return None;
            }
            Some(exchange.fill(&mut handler).await)
        })
    }
}

//! What expansions call. It is no part of the public API: `cache-macros` is pinned to this exact
//! version, and nothing else may use it.

mod batch;
mod bounds;
mod connections;
mod hazards;
mod inputs;
mod probes;
mod weights;
mod write;

use std::any::type_name;
use std::sync::Arc;

pub use std::boxed::Box;

pub use cache_macros::{cache_proxy, proxied};
pub use futures_util::future::BoxFuture;

pub use self::batch::*;
pub use self::bounds::*;
pub use self::connections::*;
pub use self::hazards::*;
pub use self::inputs::*;
pub use self::probes::*;
pub use self::weights::*;
pub use self::write::*;
use crate::Cache;
pub use crate::base::blocking::block_on;
use crate::call::Hook;
pub use crate::call::background::{Detachable, Detached, KeyCheck, Never};
pub use crate::call::batch::run as run_batch;
pub use crate::call::run;
use crate::call::{self, Caller};
pub use crate::call::{Call, Plan, Returns, Shape};
use crate::context::Context;
use crate::entry::function::Origin;
pub use crate::entry::function::Site;
pub use crate::key::KeyWriter;
use crate::options::compare::Comparer;
pub use crate::options::rules::{BgUpdate, Rules};

/// The probes' methods, without their names.
pub mod prelude {
    pub use super::batch::{HasCopies as _, HasNoCopies as _};
    pub use super::connections::{CanBeAsked as _, CannotBeAsked as _};
    pub use super::hazards::{
        HoldsNoResult as _, HoldsResult as _, IsBorrowedId as _, IsCompared as _, IsCopiedId as _,
        IsHashed as _, IsNoId as _, IsNoRow as _, IsNoStatus as _, IsNotData as _, IsOpaque as _,
        IsPointer as _, IsRow as _, IsSerialized as _, IsStatus as _, IsStatusAndBody as _,
        IsStatusAndParts as _, WrapsNoResult as _, WrapsResult as _,
    };
    pub use super::probes::{
        CanFail as _, CannotFail as _, DigestsArc as _, DigestsArcs as _, DigestsDebug as _,
        DigestsItself as _, DigestsNothing as _, DigestsOptionalArc as _, HasEq as _, HasNoEq as _,
        HoldsAll as _, HoldsNothing as _, HoldsOk as _, IsNothing as _, IsPlain as _,
        IsResult as _, IsSomething as _, KeepsError as _, MayBeNone as _, NeverNone as _,
        SharesError as _,
    };
    pub use super::weights::{
        Opens as _, StaysShut as _, WeighsBlindly as _, WeighsByDebug as _, WeighsBySerde as _,
    };
}

/// The output of a fresh hit, or else the call to [`run`]. `M` is the type of a closure written inside
/// the function: that, unlike a `static`, differs for every `Self` and type parameter.
#[inline(always)]
pub fn lookup<M, R, T, E>(
    site: &'static Site,
    _marker: M,
    cache: Option<&Cache>,
    returns: Returns<R, T, E>,
    write_key: impl FnOnce(&mut KeyWriter),
    write_plan: impl Fn(&mut Plan),
) -> Result<R, Arc<Call>> {
    call::lookup(caller::<M>(site, cache), returns, write_key, write_plan)
        .map(|value| (returns.join)(Ok(value)))
}

#[inline(always)]
fn caller<'a, M>(site: &'static Site, cache: Option<&'a Cache>) -> Caller<'a> {
    let origin = Origin::Attribute { site, type_name: type_name::<M>() };
    Caller { cache: cache.map(|cache| &cache.handle), kind: typeid::of::<M>(), origin }
}

/// Whether `peek` or `invalidate` is polling, under which a `sync` function runs uncached.
#[inline]
pub fn is_probed() -> bool {
    Context::is_entered() && Context::with(|context| context.probe.is_some()) == Some(true)
}

impl<R, T, E> Shape<R, T, E> {
    #[must_use]
    pub fn cache_if(mut self, keeps: fn(&T) -> bool) -> Self {
        self.values.cache_if = Some(Hook::Plain(keeps));
        self
    }

    #[must_use]
    pub fn weigh(mut self, weigh: fn(&T) -> usize) -> Self {
        self.values.weigh = Some(Hook::Plain(weigh));
        self
    }

    #[must_use]
    pub fn estimate(mut self, estimate: Estimate<T>) -> Self {
        self.values.estimate = Some(estimate);
        self
    }

    #[must_use]
    pub fn compare(mut self, equals: Equals<T>, digest: Digests<T>) -> Self {
        self.values.comparer = Comparer { equals, digest };
        self
    }

    #[must_use]
    pub fn none_if(mut self, is_none: Option<fn(&T) -> bool>) -> Self {
        self.values.is_none = is_none;
        self
    }

    #[must_use]
    pub fn fallback_if(mut self, covers: fn(&E) -> bool) -> Self {
        self.fallback_if = Some(Hook::Plain(covers));
        self
    }

    /// For a block's `fallback_if`, which sees errors of type `X`.
    #[must_use]
    pub fn fallback_if_fallible<X>(mut self, fit: Fit<E, X>, covers: fn(&X) -> bool) -> Self {
        self.fallback_if = fit(covers).map(Hook::Plain);
        self
    }

    #[must_use]
    pub fn shared_error(mut self, shared: Option<crate::call::SharedError<E>>) -> Self {
        self.shared_error = shared;
        self
    }

    #[must_use]
    pub fn estimate_error(mut self, estimate: Estimate<E>) -> Self {
        if let Some(shared) = &mut self.shared_error {
            shared.estimate = Some(estimate);
        }
        self
    }

    #[must_use]
    pub fn remote<U>(mut self, _: U) -> Self
    where
        T: RemoteValue<U>,
    {
        self.values.codec = T::CODEC;
        self
    }
}

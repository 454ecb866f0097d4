//! How the function API enters the read path.

use std::any::{TypeId, type_name};
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::policy::Settings;
use crate::Cache;
use crate::base::error::Error;
use crate::call::background::{Cloning, Detachable, Detached, KeyCheck, Never};
use crate::call::{self, Caller};
use crate::call::{Call, Shape};
use crate::engine::Target;
use crate::entry::function::{Origin, Siblings};
use crate::key::{Key, KeyWords, KeyWriter, Parts};

/// Calls in different families never share an entry.
pub(super) trait Family: 'static {
    const NAME: &str;
}

pub(super) struct Request<'a> {
    pub(super) cache: &'a Cache,
    pub(super) settings: &'a Settings,
    pub(super) key: &'a Parts,
    pub(super) bypass: bool,
}

impl Request<'_> {
    pub(super) fn caller<F: Family, T: 'static>(&self) -> Caller<'_> {
        let name =
            self.settings.name.as_deref().or(self.settings.prefix.as_deref()).unwrap_or(F::NAME);
        let origin = Origin::Runtime { family: F::NAME, name, value_type: type_name::<T>() };
        Caller { cache: Some(&self.cache.handle), kind: TypeId::of::<(F, T)>(), origin }
    }

    pub(super) fn write_key(&self, key: &mut KeyWriter) {
        key.bypass_if(self.bypass);
        key.write(self.settings.prefix());
        key.append(self.key);
    }

    fn encoded_key(&self, more: impl FnOnce(&mut KeyWriter)) -> Result<KeyWriter, Error> {
        let mut key = KeyWriter::new();
        self.write_key(&mut key);
        more(&mut key);
        key.words().map_err(Error::Key)?;
        Ok(key)
    }

    /// `run` is [`in_foreground`] or [`anywhere`].
    pub(super) async fn load<F: Family, R, T: 'static, E, L, Fut: Future<Output = R>>(
        self,
        shape: Shape<R, T, E>,
        loader: L,
        run: impl FnOnce(Arc<Call>, Shape<R, T, E>, L) -> Fut,
    ) -> R {
        let returns = shape.returns;
        let call = match call::lookup(
            self.caller::<F, T>(),
            returns,
            |key| self.write_key(key),
            |plan| self.settings.write_plan(plan),
        ) {
            Ok(value) => return (returns.join)(Ok(value)),
            Err(call) => call,
        };
        self.settings.check(&call, shape.values.codec.is_some());
        run(call, shape, loader).await
    }

    pub(super) fn describe<F: Family, T: 'static>(&self) -> Result<Arc<Call>, Error> {
        let key = self.encoded_key(|_| {})?;
        Ok(call::describe(self.caller::<F, T>(), Ok(&key), false, &|plan| {
            self.settings.write_plan(plan);
        }))
    }

    /// What drops the key's values of every type. `more` adds to the key.
    pub(super) fn targets<F: Family>(
        &self,
        more: impl FnOnce(&mut KeyWriter),
    ) -> Result<Vec<Target>, Error> {
        let (engine, key) = (&self.cache.handle.engine, self.encoded_key(more)?);
        let words = key.words().map_err(Error::Key)?;
        let address = engine
            .tier
            .as_ref()
            .map(|tier| tier.address(self.settings.prefix(), F::NAME, Key::new(F::NAME, words)));
        Ok(address
            .map(Target::Tag)
            .into_iter()
            .chain([Target::SiblingKeys(Siblings::Family(F::NAME), KeyWords::new(words))])
            .collect())
    }
}

/// Runs a call whose loader may borrow.
pub(super) fn in_foreground<T: 'static, E, L: FnOnce() -> Fut, Fut: Future>(
    call: Arc<Call>,
    shape: Shape<Fut::Output, T, E>,
    loader: L,
) -> impl Future<Output = Fut::Output> {
    call::run(call, shape, loader, |loader| async { loader().await }, Never)
}

/// Runs a call whose loader may go to the background. The key is a value here, and cannot change there.
pub(super) fn anywhere<T: Send + 'static, E: 'static, L, Fut>(
    call: Arc<Call>,
    shape: Shape<Fut::Output, T, E>,
    loader: L,
) -> BoxFuture<'static, Fut::Output>
where
    L: FnOnce() -> Fut + Clone + Send + 'static,
    Fut: Future + Send + 'static,
{
    let cloning: ByClone<L, Fut::Output> =
        Cloning { own: L::clone, body: |loader, _| Box::pin(async { Some(loader().await) }) };
    let detachable = Detachable::new(&call, &shape);
    let future = call::run(call, shape, loader, |loader| async { loader().await }, cloning);
    detachable.run(None, future)
}

type ByClone<L, R> = Cloning<fn(&L) -> L, fn(L, KeyCheck) -> Detached<R>>;

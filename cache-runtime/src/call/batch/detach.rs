//! `soft_timeout` for a batch, which answers early only if it has a value for every id.

use std::sync::Arc;

use super::rounds::all;
use super::{Layout, Lookup, PerId};
use crate::base::error::catch_panic;
use crate::call::background::{Detachable, answer_early, in_hand};

impl<R: 'static> Detachable<R> {
    /// For a batch that `lookup` could not answer.
    pub fn for_batch<I, C, V, By, E>(
        lookup: &Lookup<I, C, V>,
        layout: &Layout<I, C, V, By, R, E>,
        shape: &PerId<V, E>,
    ) -> Self
    where
        I: Send + 'static,
        C: Clone + Send + 'static,
        V: Clone + Send + 'static,
        By: Clone + Send + 'static,
        E: 'static,
    {
        Self::with_fallback(lookup.pending.first().map(|id| &id.call), || {
            // The batch takes its hits along when it moves, so this needs a copy of them.
            let copy = |(id, value): &(I, Option<V>)| ((layout.ids.clone)(id), value.clone());
            let hits = || (lookup.output.clone(), lookup.rest.iter().map(copy).collect());
            let (mut output, mut rest): (C, Vec<_>) = catch_panic("", hits).ok()?;
            let ids: Vec<_> =
                lookup.pending.iter().map(|id| (id.at, Arc::clone(&id.call))).collect();
            let (layout, shape, uses_store) =
                (layout.clone(), shape.clone(), lookup.engine.has_store());
            Some(async move {
                let mut looks = Vec::new();
                for (_, call) in &ids {
                    looks.push(in_hand(call, &shape.values));
                }
                let found = all(uses_store, looks.into_iter()).await;
                let found = found.into_iter().collect::<Option<Vec<_>>>()?;
                for ((at, _), found) in ids.iter().zip(&found) {
                    let value = catch_panic("", || (shape.returns.copy)(&found.answer.entry));
                    rest[*at].1 = value.ok()??;
                }
                answer_early(ids.iter().map(|(_, call)| &**call).zip(found)).then(|| {
                    layout.put_each(&mut output, rest);
                    (layout.returns.join)(Ok(output))
                })
            })
        })
    }
}

//! Finding the entry for a request, where responses name request fields in `Vary`.
//!
//! Those names are known only once there is a response. So the first response for a request is
//! stored under its *plain* key, and each other variant under a key that also has its values of
//! those fields. The layer remembers the lists of names that it has seen, so a variant is found
//! whatever has become of the first, and no request loads under a key that holds another variant.

use std::sync::Arc;

use super::exchange::{Exchange, Located, Place};
use super::reply::Reply;
use super::status::Miss;
use crate::call::{self, Call, Found, entry_in_context};

impl Exchange {
    /// Adds the names that `other` varies by. Returns whether the key lacked any.
    pub(super) fn widen_key(&mut self, other: &Reply) -> bool {
        let before = self.vary.len();
        self.vary.extend_from_slice(&other.stored.vary);
        self.vary.sort_unstable_by(|one, other| one.as_str().cmp(other.as_str()));
        self.vary.dedup();
        self.layer.known_vary.learn(&self.vary);
        self.vary.len() > before
    }

    /// The response under the key as it stands. One from the store can still be delivered as a hit.
    async fn look(&self, place: Place) -> Option<(Reply, Option<(Found, Arc<Call>)>)> {
        match place {
            Place::Memory => Some((Reply::from_entry(&*self.with_key(entry_in_context)??)?, None)),
            Place::Store => {
                let call = self.describe();
                let found = call::inspect_remote(&call, &self.layer.shape().values).await?;
                Some((Reply::from_entry(&found.answer.entry)?, Some((found, call))))
            }
        }
    }

    /// Sets the key to that of the request's own variant, or to the one that it should be loaded under.
    pub(super) async fn locate(&mut self, place: Place, may_hit: bool) -> Located {
        let known = self.layer.known_vary.lists();
        for names in [Vec::new()].into_iter().chain(known) {
            self.vary = names;
            let mut has_met_other = false;
            // A variant may name more fields than the one before it did.
            while let Some((reply, found)) = self.look(place).await {
                if !reply.stored.suits(&self.parts.headers) {
                    has_met_other = true;
                    if self.widen_key(&reply) {
                        continue;
                    }
                    break;
                } else if let Some((found, call)) = found
                    && may_hit
                    && !found.is_stale
                    && self.may_have(&reply)
                {
                    call::deliver(&call, found);
                    return Located::Hit(reply);
                }
                return Located::Own(reply);
            }
            if has_met_other {
                return Located::Missing(Miss::Vary);
            }
        }
        self.vary.clear();
        Located::Missing(Miss::Uri)
    }

    /// After a reload under a key that lacks some of the response's fields. The same variant may also
    /// have a key with all of them, from when this one held another, and that older response must not
    /// come back.
    pub(super) async fn drop_twin(&mut self, reloaded: &Reply) {
        if !reloaded.stored.vary.is_empty() && self.widen_key(reloaded) {
            let _reported = self.describe().invalidate().sent().await;
        }
    }
}

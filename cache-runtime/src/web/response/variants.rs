//! Finding the entry for a request, where responses name request fields in `Vary`.
//!
//! Those names are known only once there is a response. So the first response for a request is
//! stored under its *plain* key, and each other variant under a key that also has its values of
//! those fields. The layer remembers the lists of names that it has seen, so a variant is found
//! whatever has become of the first, and no request loads under a key that holds another variant.

use super::exchange::{Exchange, Located, Place};
use super::reply::Reply;
use super::status::Miss;
use crate::call;
use crate::call::entry_in_context;

impl Exchange {
    /// Adds the names that `other`, which is for other requests, varies by.
    pub(super) fn widen_key(&mut self, other: &Reply) {
        self.vary.extend_from_slice(&other.stored.vary);
        self.vary.sort_unstable_by(|one, other| one.as_str().cmp(other.as_str()));
        self.vary.dedup();
        self.layer.known_vary.learn(&self.vary);
    }

    /// Sets the key to that of the request's own variant, or to the one that it should be loaded under.
    pub(super) async fn locate(&mut self, place: Place, may_hit: bool) -> Located {
        let known = self.layer.known_vary.lists();
        for names in [Vec::new()].into_iter().chain(known) {
            self.vary = names;
            let (reply, found) = match place {
                Place::Memory => (
                    self.with_key(entry_in_context).flatten().and_then(|it| Reply::from_entry(&it)),
                    None,
                ),
                Place::Store => {
                    let call = self.describe();
                    let found = call::inspect_remote(&call, &self.layer.shape().values).await;
                    (
                        found.as_ref().and_then(|it| Reply::from_entry(&it.answer.entry)),
                        found.zip(Some(call)),
                    )
                }
            };
            let Some(reply) = reply else { continue };
            if !reply.stored.suits(&self.parts.headers) {
                self.widen_key(&reply);
                return Located::Missing(Miss::Vary);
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
        self.vary.clear();
        Located::Missing(Miss::Uri)
    }

    /// After a reload under the plain key. The same variant may also have a key of its own, from when
    /// the plain one held another, and that older response must not come back.
    pub(super) async fn drop_twin(&mut self, reloaded: &Reply) {
        if self.vary.is_empty() && !reloaded.stored.vary.is_empty() {
            self.widen_key(reloaded);
            let _reported = self.describe().invalidate().sent().await;
        }
    }
}

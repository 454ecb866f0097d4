//! The option `wait` of a batch: calls that miss at about the same time share one run.
//!
//! The first opens a window and leads it. Later ones follow, until the leader closes the window or
//! it is full.

use std::hash::Hash;
use std::sync::Arc;

use ahash::HashMap;
use tokio::sync::oneshot;

use crate::base::sync::Mutex;

/// `K` is what the calls must agree in, `L` describes a run to its followers, and `F` is a follower.
pub(crate) struct Merges<K, L, F>(Mutex<HashMap<K, Window<L, F>>>);

struct Window<L, F> {
    run: Arc<L>,
    ids: usize,
    followers: Vec<F>,
    full: oneshot::Sender<Vec<F>>,
}

impl<L, F> Window<L, F> {
    /// Returns the followers if their leader has gone.
    fn start_early(self) -> Option<Vec<F>> {
        self.full.send(self.followers).err()
    }
}

pub(crate) enum Role<'a, K: Eq + Hash, L, F> {
    /// With what it would have handed to a leader.
    Lead(Leader<'a, K, L, F>, F),
    Follow(Arc<L>),
}

/// Dropping it drops the followers, which sends them back to try again.
pub(crate) struct Leader<'a, K: Eq + Hash, L, F> {
    merges: &'a Merges<K, L, F>,
    key: &'a K,
    run: &'a Arc<L>,
    full: oneshot::Receiver<Vec<F>>,
}

impl<K, L, F> Default for Merges<K, L, F> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Eq + Hash, L, F> Merges<K, L, F> {
    /// Follows the open window if that has room for `ids` more, and else opens one for `run`.
    pub(crate) fn join<'a>(
        &'a self,
        key: &'a K,
        run: &'a Arc<L>,
        (ids, max): (usize, usize),
        follower: F,
    ) -> Role<'a, K, L, F> {
        // Declared before the lock, so that they are dropped after it: ids are user code.
        let _orphans;
        let mut windows = self.0.lock();
        if let Some(window) = windows.get_mut(key).filter(|window| window.ids + ids <= max) {
            window.ids += ids;
            window.followers.push(follower);
            let run = Arc::clone(&window.run);
            if window.ids == max {
                _orphans = windows.remove(key).and_then(Window::start_early);
            }
            return Role::Follow(run);
        }
        let (sender, full) = oneshot::channel();
        let window = Window { run: Arc::clone(run), ids, followers: Vec::new(), full: sender };
        _orphans = windows.insert(key.clone(), window).and_then(Window::start_early);
        Role::Lead(Leader { merges: self, key, run, full }, follower)
    }
}

impl<K: Eq + Hash, L, F> Leader<'_, K, L, F> {
    /// The followers, once the window is full.
    pub(crate) async fn full(&mut self) -> Vec<F> {
        (&mut self.full).await.unwrap_or_default()
    }

    /// The followers so far.
    pub(crate) fn close(&mut self) -> Vec<F> {
        let mut windows = self.merges.0.lock();
        if windows.get(self.key).is_some_and(|window| Arc::ptr_eq(&window.run, self.run)) {
            return windows.remove(self.key).map(|window| window.followers).unwrap_or_default();
        }
        // Whoever removed the window has sent them, under the same lock.
        self.full.try_recv().unwrap_or_default()
    }
}

impl<K: Eq + Hash, L, F> Drop for Leader<'_, K, L, F> {
    fn drop(&mut self) {
        drop(self.close());
    }
}

//! Invalidations that hold in this process and have yet to reach the store.

use ahash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::engine::tier::Recipients;
use crate::invalidation::{Tag, TagKind};

/// More tags than this become one `clear`, be they waiting for a retry or kept for a restart.
const MAX_TAGS: usize = 10_000;

/// One invalidation of one tag.
#[derive(Clone)]
pub(super) struct Notice {
    id: u64,
    pub(super) tag: Tag,
    pub(super) recipients: Recipients,
}

impl Notice {
    pub(super) fn deletes(&self) -> bool {
        self.recipients != Recipients::Processes
    }

    /// Its message alone. Sending that does not count as having sent the notice.
    pub(super) fn announcement(&self) -> Self {
        Self { id: 0, tag: self.tag.clone(), recipients: Recipients::Processes }
    }
}

pub(super) struct Outbox(Mutex<State>);

#[derive(Default)]
struct State {
    /// Those that a caller is sending, by id.
    sending: HashMap<u64, Notice>,
    /// Those that are left to the background: only the latest for each tag.
    waiting: HashMap<Tag, Notice>,
    /// How many of `sending` delete each tag's marker.
    deleting: HashMap<Tag, usize>,
    /// All that this process has invalidated, if its store tells of restarts.
    history: Option<HashSet<Tag>>,
    /// The restarts for which that has been queued again.
    restarts: u64,
    last_id: u64,
    /// An attempt has failed since the last time that nothing was waiting.
    is_stuck: bool,
}

impl State {
    fn notice(&mut self, tag: Tag, recipients: Recipients) -> Notice {
        self.last_id += 1;
        Notice { id: self.last_id, tag, recipients }
    }

    fn remember(&mut self, tag: &Tag) {
        let Some(history) = &mut self.history else { return };
        if history.len() == 1 && history.iter().all(|it| it.kind == TagKind::All) {
            return;
        }
        history.insert(tag.clone());
        if tag.kind == TagKind::All || history.len() > MAX_TAGS {
            *history = HashSet::from_iter([Tag::all()]);
        }
    }

    fn stop_sending(&mut self, id: u64) -> Option<Notice> {
        let notice = self.sending.remove(&id)?;
        if let Some(count) = self.deleting.get_mut(&notice.tag).filter(|_| notice.deletes()) {
            *count -= 1;
            if *count == 0 {
                self.deleting.remove(&notice.tag);
            }
        }
        Some(notice)
    }

    fn bound_waiting(&mut self) {
        if self.waiting.len() > MAX_TAGS {
            let clear = self.notice(Tag::all(), Recipients::Both);
            self.waiting = HashMap::from_iter([(Tag::all(), clear)]);
        }
    }

    fn all(&self) -> impl Iterator<Item = &Notice> {
        self.sending.values().chain(self.waiting.values())
    }
}

impl Outbox {
    pub(super) fn new(keeps_history: bool) -> Self {
        Self(Mutex::new(State {
            history: keeps_history.then(HashSet::default),
            ..State::default()
        }))
    }

    pub(super) fn add(&self, tags: Vec<Tag>, recipients: Recipients) -> Vec<Notice> {
        let mut state = self.0.lock();
        let notices: Vec<_> = tags.into_iter().map(|tag| state.notice(tag, recipients)).collect();
        for notice in &notices {
            state.sending.insert(notice.id, notice.clone());
            if notice.deletes() {
                *state.deleting.entry(notice.tag.clone()).or_default() += 1;
                state.remember(&notice.tag);
            }
        }
        notices
    }

    /// Hands those that have not been sent to the background.
    pub(super) fn leave(&self, notices: &[Notice]) {
        let mut state = self.0.lock();
        for notice in notices {
            let Some(mut notice) = state.stop_sending(notice.id) else { continue };
            if let Some(earlier) = state.waiting.get(&notice.tag) {
                // A new id, or an attempt at the earlier one could be taken for having covered both.
                let recipients = if earlier.recipients == notice.recipients {
                    notice.recipients
                } else {
                    Recipients::Both
                };
                notice = state.notice(notice.tag, recipients);
            }
            state.waiting.insert(notice.tag.clone(), notice);
        }
        state.bound_waiting();
    }

    /// Queues the history again, once for each number of `restarts`. A server that has come back from
    /// a snapshot, or a replica that has taken over, may have the markers that were deleted.
    pub(super) fn repeat_after(&self, restarts: u64) {
        let mut state = self.0.lock();
        if state.restarts < restarts {
            state.restarts = restarts;
            for tag in state.history.clone().into_iter().flatten() {
                let notice = state.notice(tag.clone(), Recipients::Both);
                state.waiting.insert(tag, notice);
            }
            state.bound_waiting();
        }
    }

    pub(super) fn note_sent(&self, notices: &[Notice]) {
        let mut state = self.0.lock();
        for Notice { id, tag, .. } in notices {
            state.stop_sending(*id);
            if state.waiting.get(tag).is_some_and(|waiting| waiting.id == *id) {
                state.waiting.remove(tag);
            }
        }
        state.is_stuck &= !state.waiting.is_empty();
    }

    pub(super) fn note_failure(&self) {
        let mut state = self.0.lock();
        state.is_stuck = !state.sending.is_empty() || !state.waiting.is_empty();
    }

    #[inline]
    pub(super) fn has_waiting(&self) -> bool {
        !self.0.lock().waiting.is_empty()
    }

    pub(super) fn waiting(&self) -> Vec<Notice> {
        self.0.lock().waiting.values().cloned().collect()
    }

    pub(super) fn all(&self) -> Vec<Notice> {
        self.0.lock().all().cloned().collect()
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.0.lock().is_stuck
    }

    /// Whether the marker of one of `tags` is still to be deleted, and so must not be trusted by a
    /// read that starts now.
    pub(super) fn covers<'a>(&self, mut tags: impl Iterator<Item = &'a Tag>) -> bool {
        let state = self.0.lock();
        !(state.deleting.is_empty() && state.waiting.is_empty())
            && tags.any(|tag| {
                state.deleting.contains_key(tag)
                    || state.waiting.get(tag).is_some_and(Notice::deletes)
            })
    }
}

//! Invalidations that hold in this process and have yet to reach the store.

use ahash::HashMap;
use parking_lot::Mutex;

use crate::engine::tier::Recipients;
use crate::invalidation::Tag;

/// More tags than this waiting for a retry become one `clear`.
const MAX_WAITING: usize = 10_000;
/// With more tags than this on their way, reads are skipped and not checked against them.
const MAX_CHECKED: usize = 256;

/// One invalidation of one tag.
#[derive(Clone)]
pub(super) struct Notice {
    id: u64,
    pub(super) tag: Tag,
    pub(super) recipients: Recipients,
}

#[derive(Default)]
pub(super) struct Outbox(Mutex<State>);

#[derive(Default)]
struct State {
    /// Those that a caller is sending, by id.
    sending: HashMap<u64, Notice>,
    /// Those that are left to the background: only the latest for each tag.
    waiting: HashMap<Tag, Notice>,
    last_id: u64,
    /// An attempt has failed since the last time that nothing was waiting.
    is_stuck: bool,
}

impl State {
    fn notice(&mut self, tag: Tag, recipients: Recipients) -> Notice {
        self.last_id += 1;
        Notice { id: self.last_id, tag, recipients }
    }

    fn all(&self) -> impl Iterator<Item = &Notice> {
        self.sending.values().chain(self.waiting.values())
    }
}

impl Outbox {
    pub(super) fn add(&self, tags: Vec<Tag>, recipients: Recipients) -> Vec<Notice> {
        let mut state = self.0.lock();
        let notices: Vec<_> = tags.into_iter().map(|tag| state.notice(tag, recipients)).collect();
        state.sending.extend(notices.iter().map(|notice| (notice.id, notice.clone())));
        notices
    }

    /// Hands those that have not been sent to the background.
    pub(super) fn leave(&self, notices: &[Notice]) {
        let mut state = self.0.lock();
        for notice in notices {
            let Some(mut notice) = state.sending.remove(&notice.id) else { continue };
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
        if state.waiting.len() > MAX_WAITING {
            let clear = state.notice(Tag::all(), Recipients::Both);
            state.waiting = HashMap::from_iter([(Tag::all(), clear)]);
        }
    }

    pub(super) fn note_sent(&self, notices: &[Notice]) {
        let mut state = self.0.lock();
        for Notice { id, tag, .. } in notices {
            state.sending.remove(id);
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

    /// The tags whose markers cannot be trusted by a read that starts now; `None` for all.
    pub(super) fn untrusted(&self) -> Option<Vec<Tag>> {
        let state = self.0.lock();
        let deleting = state.all().filter(|notice| notice.recipients != Recipients::Processes);
        (!state.is_stuck && state.sending.len() + state.waiting.len() <= MAX_CHECKED)
            .then(|| deleting.map(|notice| notice.tag.clone()).collect())
    }
}

//! Invalidations that hold in this process and have yet to reach the store.

use ahash::HashMap;
use parking_lot::Mutex;

use crate::engine::tier::Reach;
use crate::invalidation::Label;

/// More labels than this waiting for a retry become one `clear`.
const MAX_WAITING: usize = 10_000;
/// With more labels than this on their way, reads are skipped and not checked against them.
const MAX_CHECKED: usize = 256;

/// One invalidation of one label.
#[derive(Clone)]
pub(super) struct Notice {
    id: u64,
    pub(super) label: Label,
    pub(super) reach: Reach,
}

#[derive(Default)]
pub(super) struct Outbox(Mutex<State>);

#[derive(Default)]
struct State {
    /// Those that a caller is sending, by id.
    sending: HashMap<u64, Notice>,
    /// Those that are left to the background: only the latest for each label.
    waiting: HashMap<Label, Notice>,
    last_id: u64,
    /// An attempt has failed since the last time that nothing was waiting.
    is_stuck: bool,
}

impl State {
    fn notice(&mut self, label: Label, reach: Reach) -> Notice {
        self.last_id += 1;
        Notice { id: self.last_id, label, reach }
    }

    fn all(&self) -> impl Iterator<Item = &Notice> {
        self.sending.values().chain(self.waiting.values())
    }
}

impl Outbox {
    pub(super) fn add(&self, labels: Vec<Label>, reach: Reach) -> Vec<Notice> {
        let mut state = self.0.lock();
        let notices: Vec<_> = labels.into_iter().map(|label| state.notice(label, reach)).collect();
        state.sending.extend(notices.iter().map(|notice| (notice.id, notice.clone())));
        notices
    }

    /// Hands those that have not landed to the background.
    pub(super) fn leave(&self, notices: &[Notice]) {
        let mut state = self.0.lock();
        for notice in notices {
            let Some(mut notice) = state.sending.remove(&notice.id) else { continue };
            if let Some(earlier) = state.waiting.get(&notice.label) {
                // A new id, or an attempt at the earlier one could be taken for having covered both.
                let reach = if earlier.reach == notice.reach { notice.reach } else { Reach::Both };
                notice = state.notice(notice.label, reach);
            }
            state.waiting.insert(notice.label.clone(), notice);
        }
        if state.waiting.len() > MAX_WAITING {
            let clear = state.notice(Label::all(), Reach::Both);
            state.waiting = HashMap::from_iter([(Label::all(), clear)]);
        }
    }

    pub(super) fn note_landed(&self, notices: &[Notice]) {
        let mut state = self.0.lock();
        for Notice { id, label, .. } in notices {
            state.sending.remove(id);
            if state.waiting.get(label).is_some_and(|waiting| waiting.id == *id) {
                state.waiting.remove(label);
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

    /// The labels whose markers cannot be trusted by a read that starts now; `None` for all.
    pub(super) fn untrusted(&self) -> Option<Vec<Label>> {
        let state = self.0.lock();
        let deleting = state.all().filter(|notice| notice.reach != Reach::Processes);
        (!state.is_stuck && state.sending.len() + state.waiting.len() <= MAX_CHECKED)
            .then(|| deleting.map(|notice| notice.label.clone()).collect())
    }
}

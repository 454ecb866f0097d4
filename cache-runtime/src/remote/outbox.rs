//! Invalidations that hold in this process and have yet to reach the store.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::tags::Label;
use crate::tier::Reach;

/// More labels than this waiting for a retry become one `clear`.
const MAX_WAITING: usize = 10_000;
/// With more labels than this on their way, reads are skipped and not checked against them.
const MAX_CHECKED: usize = 256;

#[derive(Clone)]
pub(super) struct Notice {
    pub(super) labels: Arc<[Label]>,
    pub(super) reach: Reach,
    /// No caller is sending it, so the background must.
    is_waiting: bool,
}

#[derive(Default)]
pub(super) struct Outbox(Mutex<State>);

#[derive(Default)]
struct State {
    notices: BTreeMap<u64, Notice>,
    last_id: u64,
    labels: usize,
    waiting_labels: usize,
    /// An attempt has failed since the last time that nothing was waiting.
    is_stuck: bool,
}

impl State {
    fn add(&mut self, labels: Vec<Label>, reach: Reach) -> (u64, Notice) {
        let notice = Notice { labels: labels.into(), reach, is_waiting: false };
        self.last_id += 1;
        self.labels += notice.labels.len();
        self.notices.insert(self.last_id, notice.clone());
        (self.last_id, notice)
    }

    fn remove(&mut self, id: u64) {
        let Some(notice) = self.notices.remove(&id) else { return };
        self.labels -= notice.labels.len();
        self.waiting_labels -= if notice.is_waiting { notice.labels.len() } else { 0 };
    }

    fn leave(&mut self, id: u64) -> bool {
        let Some(notice) = self.notices.get_mut(&id) else { return false };
        notice.is_waiting = true;
        self.waiting_labels += notice.labels.len();
        true
    }

    fn select(&self, all: bool) -> Vec<(u64, Notice)> {
        self.notices
            .iter()
            .filter(|(_, it)| all || it.is_waiting)
            .map(|(&id, it)| (id, it.clone()))
            .collect()
    }
}

impl Outbox {
    pub(super) fn add(&self, labels: Vec<Label>, reach: Reach) -> (u64, Notice) {
        self.0.lock().add(labels, reach)
    }

    /// Hands a notice to the background. `false` means that it has landed.
    pub(super) fn leave(&self, id: u64) -> bool {
        let mut state = self.0.lock();
        let is_left = state.leave(id);
        if state.waiting_labels > MAX_WAITING {
            state.select(false).into_iter().for_each(|(id, _)| state.remove(id));
            let (id, _) = state.add(vec![Label::all()], Reach::Both);
            state.leave(id);
        }
        is_left
    }

    pub(super) fn note_landed(&self, ids: impl IntoIterator<Item = u64>) {
        let mut state = self.0.lock();
        ids.into_iter().for_each(|id| state.remove(id));
        state.is_stuck &= state.waiting_labels > 0;
    }

    pub(super) fn note_failure(&self) {
        let mut state = self.0.lock();
        state.is_stuck = !state.notices.is_empty();
    }

    pub(super) fn has_waiting(&self) -> bool {
        self.0.lock().waiting_labels > 0
    }

    /// Those that wait for the background or, if `all`, also those that a caller is sending.
    pub(super) fn notices(&self, all: bool) -> Vec<(u64, Notice)> {
        self.0.lock().select(all)
    }

    /// The labels whose markers cannot be trusted by a read that starts now; `None` for all.
    pub(super) fn untrusted(&self) -> Option<Vec<Label>> {
        let state = self.0.lock();
        let deleting = state.notices.values().filter(|notice| notice.reach != Reach::Processes);
        (!state.is_stuck && state.labels <= MAX_CHECKED)
            .then(|| deleting.flat_map(|it| it.labels.iter().cloned()).collect())
    }
}

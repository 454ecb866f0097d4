//! The loads in flight for each key: who leads, who waits, and whose result counts.
//!
//! A key can have several loads at once, after an invalidation or a `max_wait`. Each has a
//! numbered [`Ticket`], and a result counts only if no later ticket's result has.

use hashbrown::HashTable;
use tokio::sync::watch;

use crate::base::sync::Mutex;

/// A large batch grows the table far beyond this.
const KEPT_CAPACITY: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Ticket(u64);

impl Ticket {
    /// Whether the key had no other load when this one began.
    pub(crate) fn is_first(self) -> bool {
        self.0 == 1
    }
}

/// A key's state while it has a load in flight. `K` is the key, `L` describes a load to those who
/// might wait for it, and `O` tells them how it ended.
struct InFlight<K, L, O> {
    hash: u64,
    key: K,
    running: usize,
    issued: u64,
    /// No ticket up to this one may write any more.
    settled: u64,
    /// The load that new callers wait for.
    leader: Option<(Ticket, L)>,
    waiters: Option<watch::Sender<Option<O>>>,
}

pub(crate) enum Role<L, O> {
    Lead(Ticket),
    Wait(L, Waiting<O>),
}

pub(crate) struct Waiting<O>(watch::Receiver<Option<O>>);

impl<O: Clone> Waiting<O> {
    pub(crate) fn has_ended(&self) -> bool {
        self.0.has_changed().unwrap_or(true)
    }

    /// `None` if the leader left without an outcome.
    pub(crate) async fn outcome(&mut self) -> Option<O> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

/// Those who were waiting when a load ended. Dropping this sends them back to try again.
#[must_use]
pub(crate) struct Waiters<O>(Option<watch::Sender<Option<O>>>);

impl<O> Waiters<O> {
    pub(crate) fn tell(self, outcome: impl FnOnce() -> O) {
        if let Some(waiters) = self.0 {
            waiters.send_replace(Some(outcome()));
        }
    }
}

pub(crate) struct Flights<K, L, O>(Mutex<HashTable<InFlight<K, L, O>>>);

impl<K, L, O> Default for Flights<K, L, O> {
    fn default() -> Self {
        Self(Mutex::new(HashTable::new()))
    }
}

impl<K: Clone + Eq, L: Clone, O> Flights<K, L, O> {
    fn open<R>(&self, hash: u64, key: &K, enter: impl FnOnce(&mut InFlight<K, L, O>) -> R) -> R {
        let mut flights = self.0.lock();
        let flight = flights
            .entry(hash, |flight| flight.key == *key, |flight| flight.hash)
            .or_insert_with(|| InFlight {
                hash,
                key: key.clone(),
                running: 0,
                issued: 0,
                settled: 0,
                leader: None,
                waiters: None,
            });
        enter(flight.into_mut())
    }

    /// Waits for the key's leader if it has one that `will_do`, and else makes `load` the leader.
    pub(crate) fn join(
        &self,
        hash: u64,
        key: &K,
        load: &L,
        will_do: impl FnOnce(&L) -> bool,
    ) -> Role<L, O> {
        self.open(hash, key, |flight| match &flight.leader {
            Some((_, leader)) if will_do(leader) => {
                let waiters = flight.waiters.get_or_insert_with(|| watch::Sender::new(None));
                Role::Wait(leader.clone(), Waiting(waiters.subscribe()))
            }
            _ => {
                let ticket = flight.issue();
                flight.leader = Some((ticket, load.clone()));
                Role::Lead(ticket)
            }
        })
    }

    /// A ticket for a load that nobody waits for.
    pub(crate) fn go_alone(&self, hash: u64, key: &K) -> Ticket {
        self.open(hash, key, InFlight::issue)
    }

    /// Whether the ticket's result would count if it came now.
    pub(crate) fn counts(&self, hash: u64, key: &K, ticket: Ticket) -> bool {
        self.0
            .lock()
            .find(hash, |flight| flight.key == *key)
            .is_some_and(|flight| ticket.0 > flight.settled)
    }

    /// Lets the load go on, but no longer as the leader.
    pub(crate) fn step_down(&self, hash: u64, key: &K, ticket: Ticket) -> Waiters<O> {
        let mut flights = self.0.lock();
        let flight = flights.find_mut(hash, |flight| flight.key == *key);
        Waiters(flight.and_then(|flight| flight.resign(ticket).then(|| flight.waiters.take())?))
    }

    /// Ends a load that has no result. The waiters are the leader's to tell. If a result would
    /// have counted, `note` runs before any other load of the key can begin or end.
    pub(crate) fn leave(
        &self,
        hash: u64,
        key: &K,
        ticket: Ticket,
        note: impl FnOnce(),
    ) -> Waiters<O> {
        self.end(hash, key, |flight| {
            if ticket.0 > flight.settled {
                note();
            }
            flight.resign(ticket)
        })
    }

    /// Ends a load that has a result. `write` learns whether that counts, and runs before any
    /// other load of the key can end, so results are written in the order of their tickets.
    pub(crate) fn settle(
        &self,
        hash: u64,
        key: &K,
        ticket: Ticket,
        write: impl FnOnce(bool),
    ) -> Waiters<O> {
        self.end(hash, key, |flight| {
            let counts = ticket.0 > flight.settled;
            flight.settled = flight.settled.max(ticket.0);
            write(counts);
            flight.resign(ticket) || counts
        })
    }

    fn end(
        &self,
        hash: u64,
        key: &K,
        wakes: impl FnOnce(&mut InFlight<K, L, O>) -> bool,
    ) -> Waiters<O> {
        let mut flights = self.0.lock();
        let Ok(mut entry) = flights.find_entry(hash, |flight| flight.key == *key) else {
            return Waiters(None);
        };
        let flight = entry.get_mut();
        flight.running -= 1;
        let waiters =
            if wakes(flight) || flight.running == 0 { flight.waiters.take() } else { None };
        if flight.running == 0 {
            entry.remove();
        }
        if flights.is_empty() {
            flights.shrink_to(KEPT_CAPACITY, |flight| flight.hash);
        }
        Waiters(waiters)
    }

    /// Makes sure that no load now in flight will write, and runs `erase` before a new one can.
    pub(crate) fn annul(&self, hash: u64, key: &K, erase: impl FnOnce()) -> Waiters<O> {
        let mut flights = self.0.lock();
        erase();
        Waiters(flights.find_mut(hash, |flight| flight.key == *key).and_then(|flight| {
            flight.settled = flight.issued;
            flight.leader = None;
            flight.waiters.take()
        }))
    }
}

impl<K, L, O> InFlight<K, L, O> {
    fn issue(&mut self) -> Ticket {
        self.running += 1;
        self.issued += 1;
        Ticket(self.issued)
    }

    /// Whether the ticket was the leader's.
    fn resign(&mut self, ticket: Ticket) -> bool {
        self.leader.take_if(|(leader, _)| *leader == ticket).is_some()
    }
}

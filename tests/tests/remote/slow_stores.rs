//! Stores that are slow at some things only, on a paused clock.

use std::time::Duration;

use behaviour_tests::{Db, MapStore, Trouble, assert_faults, paused_with, timed, wait};
use cache_runtime::remote::{Guard, Messages, Store, StoreError, StoreSettings};
use cache_runtime::{Cache, Error, Phase, cached_query, invalidate};
use futures_util::StreamExt;
use tokio::sync::Mutex;

use crate::user;

#[derive(Clone, Copy)]
enum Slow {
    /// Deleting takes 10 ms for each key.
    Batches,
    /// No write is answered, and one that is given up on panics.
    Writes,
    /// An entry is written after 8 s, even if nobody is waiting for that any more.
    Entries,
    /// It has `set_guarded`, which takes half a second. Deleting a call's marker takes 0.2 s.
    GuardedWrites,
    /// Every `set` fails at once.
    Full,
    /// Its subscription panics where it would wait for a message.
    Messages,
}

struct PanicsOnDrop;

impl Drop for PanicsOnDrop {
    fn drop(&mut self) {
        // Several may be dropped together, and a second panic would abort.
        assert!(std::thread::panicking(), "as planned");
    }
}

struct Slowed(MapStore, Slow);

impl Store for Slowed {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.0.get(key).await
    }

    async fn set(&self, key: &str, value: &[u8], lifetime: Duration) -> Result<(), StoreError> {
        match self.1 {
            Slow::Writes => {
                let _panics = PanicsOnDrop;
                std::future::pending().await
            }
            Slow::Full => Err("it is full".into()),
            Slow::Entries if key.ends_with('}') => {
                let (store, key, value) = (self.0.clone(), key.to_owned(), value.to_vec());
                let write = async move {
                    wait(8.0).await;
                    store.set(&key, &value, lifetime).await
                };
                tokio::spawn(write).await?
            }
            _ => self.0.set(key, value, lifetime).await,
        }
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        match self.1 {
            Slow::Batches => {
                static ONE_AT_A_TIME: Mutex<()> = Mutex::const_new(());
                let _turn = ONE_AT_A_TIME.lock().await;
                wait(0.01).await;
            }
            Slow::GuardedWrites if key.ends_with(":marker") => wait(0.2).await,
            _ => {}
        }
        self.0.delete(key).await
    }

    async fn subscribe(&self) -> Result<Option<Messages>, StoreError> {
        let messages = futures_util::stream::poll_fn(|_| panic!("as planned"));
        Ok(matches!(self.1, Slow::Messages).then(|| messages.boxed()))
    }

    fn settings(&self) -> StoreSettings {
        let mut settings = StoreSettings::default();
        settings.guards_writes = matches!(self.1, Slow::GuardedWrites);
        settings
    }

    async fn set_guarded(
        &self,
        key: &str,
        value: &[u8],
        lifetime: Duration,
        guard: Guard<'_>,
    ) -> Result<bool, StoreError> {
        wait(0.5).await;
        let holds = self.get(guard.key).await?.is_some_and(|found| found == guard.value);
        if holds {
            self.set(key, value, lifetime).await?;
        }
        Ok(holds)
    }
}

fn with(slow: Slow, test: impl AsyncFnOnce(Cache, &MapStore, Db)) {
    let store = MapStore::default();
    let builder = Cache::builder().store(Slowed(store.clone(), slow));
    paused_with(builder, async |cache| test(cache, &store, Db::new()).await);
}

#[test]
fn more_invalidations_than_fit_in_one_timeout_all_land() {
    with(Slow::Batches, async |cache, store, db| {
        for id in 0..400 {
            user(&db, id).await.unwrap();
        }
        store.set_trouble(Trouble::Fails);
        for id in 0..400 {
            cache.invalidate_tag(&format!("user:{id}")).await.unwrap_err();
        }
        store.set_trouble(Trouble::None);
        wait(30.0).await;
        assert!(!store.contents().keys().any(|key| key.contains(":tag:")));
    });
}

#[test]
fn a_store_that_answers_reads_and_lets_writes_hang_costs_one_timeout() {
    with(Slow::Writes, async |_, _, db| {
        assert_eq!(timed(user(&db, 1)).await, (Ok(0), 1));
        wait(10.0).await;
        assert_eq!(timed(user(&db, 2)).await, (Ok(0), 0));
    });
}

#[test]
fn an_entry_that_arrives_after_its_write_has_timed_out_is_not_served() {
    #[cached_query(ttl = "10s", remote, skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    with(Slow::Entries, async |_, store, db| {
        read(&db).await;
        db.write();
        wait(8.0).await;
        store.entry();
        assert_eq!(store.cache().enter(read(&db)).await, 1);
    });
}

#[test]
fn a_guarded_write_that_meets_an_invalidation_is_not_served() {
    // The invalidation ends before the write, or the write comes in the middle of it.
    for begins_at in [0.1, 0.4] {
        with(Slow::GuardedWrites, async |_, store, db| {
            let other = Cache::builder().store(Slowed(store.clone(), Slow::GuardedWrites)).build();
            let write = async {
                wait(begins_at).await;
                db.write();
                other.enter(invalidate(user(&db, 1))).await.unwrap();
            };
            assert_eq!(tokio::join!(user(&db, 1), write).0, Ok(0));
            assert_eq!(other.enter(user(&db, 1)).await, Ok(1));
            assert_eq!((db.write(), user(&db, 1).await), (2, Ok(1)));
        });
    }
}

#[test]
fn processes_with_and_without_guarded_writes_share_entries_and_invalidations() {
    with(Slow::GuardedWrites, async |guarded, store, db| {
        let plain = store.cache();
        for (id, writer, reader) in [(1, &guarded, &plain), (2, &plain, &guarded)] {
            let old = writer.enter(user(&db, id)).await;
            let (entry, new) = (store.entry(), db.write());
            assert_eq!(reader.enter(user(&db, id)).await, old);
            reader.enter(invalidate(user(&db, id))).await.unwrap();
            if id == 2 {
                // An unguarded write may arrive this late.
                store.put(&entry.0, &entry.1);
            }
            assert_eq!(reader.enter(user(&db, id)).await, Ok(new));
            writer.enter(invalidate(user(&db, id))).await.unwrap();
        }
    });
}

#[test]
fn a_subscription_that_panics_is_reported() {
    with(Slow::Messages, async |cache, _, db| {
        let mut events = cache.subscribe();
        assert_eq!(user(&db, 1).await, Ok(0));
        assert_faults!(events, [(_, Error::Panicked(_)), ..]);
    });
}

#[test]
fn a_store_that_refuses_every_set_has_write_faults_and_still_gives_hits() {
    with(Slow::Full, async |cache, store, db| {
        let mut events = cache.subscribe();
        store.cache().enter(user(&db, 0)).await.unwrap();
        db.write();
        futures_util::future::join_all((1..20).map(|id| user(&db, id))).await;
        let faults = behaviour_tests::faults(&mut events);
        assert!(faults.len() == 19 && faults.iter().all(|(phase, _)| *phase == Phase::Write));
        assert_eq!(user(&db, 0).await, Ok(0));
        let error = cache.check().await.unwrap_err();
        assert!(matches!(error, Error::Check { step: "write a key", .. }), "{error}");
        store.cache().check().await.unwrap();
    });
}

#[test]
fn an_entry_that_arrives_after_its_caller_has_gone_is_not_served() {
    #[cached_query(ttl = "1s", remote, skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    with(Slow::Entries, async |_, store, db| {
        behaviour_tests::give_up_after(0.5, read(&db)).await;
        db.write();
        wait(8.0).await;
        assert_eq!(store.cache().enter(read(&db)).await, 1);
    });
}

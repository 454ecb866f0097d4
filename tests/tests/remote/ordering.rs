//! Times, races and faults of a store, on a paused clock.

use std::time::Duration;

use behaviour_tests::{
    Db, Down, MapStore, Trouble, assert_faults, faults, paused, paused_with, secs, timed, wait,
};
use cache_runtime::remote::{Messages, Store, StoreError, StoreSettings};
use cache_runtime::{Cache, Error, Phase, Policy, cache_invalidate, cached_query, refresh};
use tokio::sync::broadcast;

use crate::{copied, user};

enum Extra {
    Leases,
    Broadcast(broadcast::Sender<Vec<u8>>),
}

/// Its steps are atomic, since a `MapStore` without trouble never yields.
struct With(Extra, MapStore);

impl Store for With {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.1.get(key).await
    }

    async fn set(&self, key: &str, value: &[u8], lifetime: Duration) -> Result<(), StoreError> {
        self.1.set(key, value, lifetime).await
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        self.1.delete(key).await
    }

    fn settings(&self) -> StoreSettings {
        let mut settings = StoreSettings::default();
        settings.lease = matches!(self.0, Extra::Leases).then(|| secs(5));
        settings
    }

    async fn try_lease(
        &self,
        key: &str,
        owner: &[u8],
        lifetime: Duration,
    ) -> Result<bool, StoreError> {
        self.1.set_if_free(key, owner, lifetime).await
    }

    async fn delete_and_publish(
        &self,
        keys: &[&str],
        message: Option<&[u8]>,
    ) -> Result<(), StoreError> {
        self.1.delete_and_publish(keys, None).await?;
        if let (Extra::Broadcast(channel), Some(message)) = (&self.0, message) {
            channel.send(message.to_vec())?;
        }
        Ok(())
    }

    async fn subscribe(&self) -> Result<Option<Messages>, StoreError> {
        let Extra::Broadcast(channel) = &self.0 else { return Ok(None) };
        let next = async |mut it: broadcast::Receiver<_>| Some((it.recv().await.ok()?, it));
        Ok(Some(Box::pin(futures_util::stream::unfold(channel.subscribe(), next))))
    }
}

#[test]
fn a_copy_in_memory_ends_when_the_entry_does() {
    #[cached_query(ttl = "30s", remote, skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    let store = MapStore::default();
    paused_with(store.builder(), async |b| {
        let db = Db::new();
        store.cache().enter(read(&db)).await;
        db.write();
        wait(29.0).await;
        assert_eq!(
            (read(&db).await, wait(0.5).await, read(&db).await, b.stats().total.local),
            (0, (), 0, 1)
        );
        wait(0.6).await;
        assert_eq!(read(&db).await, 1);
    });
}

#[test]
fn a_stale_entry_in_the_store_answers_and_a_refresh_tries_the_store_first() {
    #[cached_query(ttl = "10s", swr = "1m", remote, skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    let store = MapStore::default();
    paused_with(store.builder(), async |_| {
        let (db, other) = (Db::slow(1), store.cache());
        read(&db).await;
        db.write();
        wait(11.0).await;
        assert_eq!(timed(other.enter(read(&db))).await, (0, 0));
        wait(2.0).await;
        assert_eq!((read(&db).await, wait(0.1).await, read(&db).await, db.reads()), (0, (), 1, 2));
    });
}

#[test]
fn processes_that_poll_one_key_share_the_work() {
    #[cached_query(ttl = "1h", bg_update(period = "10s"), remote, skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    let store = MapStore::default();
    paused_with(store.builder(), async |_| {
        let (db, other) = (Db::new(), store.cache());
        read(&db).await;
        wait(3.0).await;
        other.enter(read(&db)).await;
        db.write();
        wait(12.0).await;
        assert_eq!((read(&db).await, other.enter(read(&db)).await, db.reads()), (1, 1, 2));
    });
}

#[test]
fn the_store_has_the_fallback_copy_until_an_error_rejects_it() {
    #[cached_query(ttl = "10s", fallback = "1m", fallback_if = |status| *status >= 500, remote, skip(result))]
    async fn read(result: Result<u8, u16>) -> Result<u8, u16> {
        result
    }
    let store = MapStore::default();
    paused_with(store.builder(), async |_| {
        store.cache().enter(read(Ok(1))).await.unwrap();
        wait(30.0).await;
        assert_eq!(
            [read(Err(503)).await, read(Err(404)).await, read(Err(503)).await],
            [Ok(1), Err(404), Err(503)]
        );
        wait(0.1).await;
        assert_eq!(store.cache().enter(read(Err(503))).await, Err(503));
    });
}

#[test]
fn a_read_between_the_halves_of_an_invalidation_does_not_refill_memory() {
    for has_broadcast in [false, true] {
        let store = MapStore::default();
        let builder = if has_broadcast {
            Cache::builder()
                .store(With(Extra::Broadcast(broadcast::Sender::new(64)), store.clone()))
        } else {
            store.builder()
        };
        paused_with(builder, async |cache| {
            let db = Db::new();
            copied(&db).await;
            user(&db, 1).await.unwrap();
            db.write();
            store.set_trouble(Trouble::DeletesSlowly);
            let read = async { (copied(&db).await, user(&db, 1).await) };
            let (landed, between) = tokio::join!(biased; cache.invalidate_tag("copied"), read);
            assert_eq!((landed.is_ok(), between, copied(&db).await), (true, (1, Ok(0)), 1));
        });
    }
}

#[test]
fn a_read_that_an_invalidation_overtakes_does_not_refill_memory() {
    for by_tag in [true, false] {
        let store = MapStore::default();
        paused_with(store.builder(), async |cache| {
            let db = Db::new();
            store.cache().enter(copied(&db)).await;
            store.set_trouble(Trouble::ReadsSlowly);
            let write = async {
                wait(0.1).await;
                db.write();
                if by_tag {
                    cache.invalidate_tag("copied").await
                } else {
                    cache_runtime::invalidate(copied(&db)).await
                }
                .unwrap();
            };
            assert_eq!((tokio::join!(biased; copied(&db), write).0, copied(&db).await), (0, 1));
        });
    }
}

#[test]
fn a_store_in_trouble_costs_one_timeout_breaks_no_call_and_is_used_again() {
    for trouble in [Trouble::Fails, Trouble::Panics, Trouble::Hangs] {
        let store = MapStore::default();
        paused_with(store.builder(), async |cache| {
            let (db, mut events) = (Db::new(), cache.subscribe());
            store.set_trouble(trouble);
            let many = async {
                for id in 0..50 {
                    assert_eq!(user(&db, id).await, Ok(0));
                }
            };
            assert_eq!(timed(many).await.1, u64::from(trouble == Trouble::Hangs));
            match (trouble, &faults(&mut events)[0]) {
                (Trouble::Fails, (Phase::Read, Error::Store(cause))) => {
                    assert_eq!(cause.to_string(), "as planned");
                }
                (Trouble::Panics, (Phase::Read, Error::Panicked(_)))
                | (Trouble::Hangs, (Phase::Read, Error::Timeout(_))) => {}
                other => panic!("{other:?}"),
            }
            wait(10.0).await;
            store.set_trouble(Trouble::None);
            wait(3.0).await;
            assert_eq!((user(&db, 1).await, db.write(), user(&db, 1).await), (Ok(0), 1, Ok(0)));
        });
    }
}

#[test]
fn an_invalidation_that_cannot_land_holds_here_and_is_retried() {
    for way in ["tag", "refresh", "flood"] {
        let store = MapStore::default();
        paused_with(store.builder(), async |cache| {
            let db = Db::new();
            let other = async |id| store.cache().enter(user(&db, id)).await;
            let _ = (other(1).await, user(&db, 2).await);
            db.write();
            store.set_trouble(Trouble::Fails);
            match way {
                "tag" => assert!(cache.invalidate_tag("user:1").await.is_err()),
                "refresh" => assert_eq!(refresh(user(&db, 1)).await, Ok(1)),
                _ => {
                    for id in (1..=1).chain(100..10_200) {
                        assert!(cache.invalidate_tag(&format!("user:{id}")).await.is_err());
                    }
                }
            }
            wait(0.01).await;
            store.set_trouble(Trouble::None);
            assert_eq!(
                (user(&db, 1).await, user(&db, 2).await, other(1).await),
                (Ok(1), Ok(1), Ok(0)),
                "reads stay off"
            );
            wait(3.0).await;
            assert_eq!(
                (other(1).await, user(&db, 2).await),
                (Ok(1), Ok((way == "flood").into())),
                "{way}"
            );
        });
    }
}

#[test]
fn a_write_whose_output_is_not_send_queues_the_remote_half_and_close_flushes_it() {
    #[cache_invalidate(tags = ["user:1"])]
    async fn save() -> Result<(), Box<dyn std::error::Error>> {
        Err("failed".into())
    }
    for closes in [true, false] {
        let store = MapStore::default();
        paused_with(store.builder(), async |cache| {
            let db = Db::new();
            user(&db, 1).await.unwrap();
            db.write();
            store.set_trouble(Trouble::DeletesSlowly);
            let began = tokio::time::Instant::now();
            assert!(
                cache_runtime::spawn(async { save().await.is_err() }).await.unwrap()
                    && began.elapsed().is_zero()
            );
            store.set_trouble(Trouble::None);
            if closes {
                cache.close().await.unwrap();
            } else {
                wait(2.0).await;
            }
            assert_eq!(store.cache().enter(user(&db, 1)).await, Ok(1));
        });
    }
}

#[test]
fn close_gives_up_on_a_dead_store_within_a_bound() {
    let store = MapStore::default();
    paused_with(store.builder(), async |cache| {
        store.set_trouble(Trouble::Hangs);
        assert!(cache.clear().await.is_err());
        assert!(matches!(timed(cache.close()).await, (Err(Error::Timeout(_)), 1)));
    });
}

#[test]
fn a_lost_marker_is_a_miss_and_never_a_revived_value() {
    let store = MapStore::default();
    paused_with(store.builder(), async |cache| {
        let db = Db::new();
        user(&db, 1).await.unwrap();
        let (key, old) = store.entry();
        db.write();
        cache.invalidate_tag("user:1").await.unwrap();
        user(&db, 1).await.unwrap();
        store.put(&key, &old);
        assert_eq!(user(&db, 1).await, Ok(1));
    });
}

#[test]
fn without_a_store_remote_is_memory_only() {
    paused(async |cache| {
        let db = Db::new();
        assert_eq!(
            (user(&db, 1).await, db.write(), user(&db, 1).await, cache.len()),
            (Ok(0), 1, Ok(0), 1)
        );
    });
}

#[test]
fn what_cannot_be_told_apart_stays_out_of_the_store() {
    #[cached_query(ttl = "1m", name = "taken", remote(local_ttl = "0s"))]
    async fn one() -> Result<u8, Down> {
        Ok(1)
    }
    #[cached_query(ttl = "1m", name = "taken", remote(local_ttl = "0s"))]
    async fn other() -> Result<u8, Down> {
        Ok(2)
    }
    #[cached_query(ttl = "1m", name = "generic", remote(local_ttl = "0s"))]
    async fn size<T>() -> usize {
        size_of::<T>()
    }
    let store = MapStore::default();
    paused_with(store.builder(), async |cache: Cache| {
        assert_eq!([one().await, other().await, one().await], [Ok(1), Ok(2), Ok(1)]);
        let mut events = cache.subscribe();
        assert_eq!(
            cache.memoize(Policy::new().ttl(secs(9)).remote(), async |()| 3).call(()).await,
            3
        );
        assert_faults!(events, [(Phase::Key, Error::Config(_))]);
        store.entry();
        assert_eq!([size::<u8>().await, size::<u16>().await, size::<u8>().await], [1, 2, 1]);
        assert_eq!(cache.stats().functions["generic"].remote, 1);
    });
}

#[test]
fn without_a_copy_in_memory_a_stale_entry_answers_while_its_refresh_runs() {
    #[cached_query(ttl = "10s", swr = "1m", remote(local_ttl = "0s"), skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    paused_with(MapStore::default().builder(), async |_| {
        let db = Db::slow(5);
        read(&db).await;
        db.write();
        wait(11.0).await;
        read(&db).await;
        wait(1.0).await;
        assert_eq!((timed(read(&db)).await, db.reads()), ((0, 0), 2));
    });
}

#[test]
fn a_set_without_remote_drops_the_stored_value() {
    let store = MapStore::default();
    paused_with(store.builder(), async |cache| {
        let query = |cache: &Cache| cache.query(1).ttl(secs(60));
        query(&cache).remote().set(1_u8).await.unwrap();
        query(&cache).set(2_u8).await.unwrap();
        assert_eq!(query(&store.cache()).remote().get::<u8>().await, None);
    });
}

#[test]
fn what_is_built_from_a_copy_that_the_store_missed_is_not_served_after_its_invalidation() {
    #[cached_query(ttl = "1h", remote, skip(db))]
    async fn outer(db: &Db) -> u64 {
        copied(db).await
    }
    let store = MapStore::default();
    paused_with(store.builder(), async |_| {
        let db = Db::new();
        store.set_trouble(Trouble::Fails);
        copied(&db).await;
        store.set_trouble(Trouble::None);
        wait(10.0).await;
        db.write();
        store.cache().invalidate_tag("copied").await.unwrap();
        outer(&db).await;
        assert_eq!(store.cache().enter(outer(&db)).await, 1);
    });
}

#[test]
fn one_tag_invalidated_again_and_again_during_an_outage_does_not_become_a_clear() {
    let store = MapStore::default();
    paused_with(store.builder(), async |cache| {
        let db = Db::new();
        user(&db, 1).await.unwrap();
        store.set_trouble(Trouble::Fails);
        for _ in 0..11_000 {
            cache.invalidate_tag("other").await.unwrap_err();
        }
        store.set_trouble(Trouble::None);
        db.write();
        wait(10.0).await;
        assert_eq!(user(&db, 1).await, Ok(0));
    });
}

#[test]
fn processes_share_a_load_under_a_lease_and_do_not_take_turns_at_a_failure() {
    let store = MapStore::default();
    paused(async |_| {
        let db = Db::slow(1);
        let caches =
            [(); 5].map(|()| Cache::builder().store(With(Extra::Leases, store.clone())).build());
        let all = |id| {
            futures_util::future::join_all(
                caches.iter().map(|it| it.enter(user(&db, id))).collect::<Vec<_>>(),
            )
        };
        assert_eq!((timed(all(1)).await.1, db.reads()), (1, 1));
        db.set_down(true);
        assert_eq!((timed(all(2)).await.1, db.reads()), (2, 6));
    });
}

#[test]
fn processes_do_not_wait_for_a_load_whose_value_will_not_be_kept() {
    #[cached_query(ttl = "0s", remote, skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    let store = MapStore::default();
    paused(async |_| {
        let db = Db::slow(1);
        let [a, b] =
            [(); 2].map(|()| Cache::builder().store(With(Extra::Leases, store.clone())).build());
        let both = async { tokio::join!(a.enter(read(&db)), b.enter(read(&db))) };
        assert_eq!((timed(both).await.1, db.reads()), (1, 2));
    });
}

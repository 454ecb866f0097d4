//! Requests for a lease that reach the store after its release, on a paused clock.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use behaviour_tests::{Db, MapStore, paused_with, secs, timed, wait};
use cache_runtime::Cache;
use cache_runtime::remote::{Store, StoreError, StoreSettings};

use crate::user;

/// Its timeout is 1 s. A lease lasts 6 s, so it is renewed every 2 s.
#[derive(Clone, Default)]
struct Leasing {
    map: MapStore,
    /// Which request for a lease, counted from 1, takes 2.5 s to arrive.
    late: Option<u32>,
    requests: Arc<AtomicU32>,
    grants: Arc<AtomicU32>,
    releases: Arc<AtomicU32>,
}

impl Leasing {
    fn has_lease(&self) -> bool {
        self.map.contents().keys().any(|key| key.contains(":lease:"))
    }
}

impl Store for Leasing {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.map.get(key).await
    }

    async fn set(&self, key: &str, value: &[u8], lifetime: Duration) -> Result<(), StoreError> {
        self.map.set(key, value, lifetime).await
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        self.map.delete(key).await
    }

    fn settings(&self) -> StoreSettings {
        let mut settings = StoreSettings::default();
        settings.lease = Some(secs(6));
        settings
    }

    async fn try_lease(
        &self,
        key: &str,
        owner: &[u8],
        lifetime: Duration,
    ) -> Result<bool, StoreError> {
        let is_late = self.late == Some(self.requests.fetch_add(1, SeqCst) + 1);
        let (store, key, owner) = (self.clone(), key.to_owned(), owner.to_vec());
        // In a task, since it arrives even if nobody is waiting for it any more.
        let request = tokio::spawn(async move {
            if is_late {
                wait(2.5).await;
            }
            let is_free = store.get(&key).await?.is_none_or(|holder| holder == owner);
            if is_free {
                store.set(&key, &owner, lifetime).await?;
                store.grants.fetch_add(1, SeqCst);
            }
            Ok(is_free)
        });
        request.await?
    }

    async fn release_lease(&self, key: &str, owner: &[u8]) -> Result<(), StoreError> {
        self.releases.fetch_add(1, SeqCst);
        if self.get(key).await?.is_some_and(|holder| holder == owner) {
            self.delete(key).await?;
        }
        Ok(())
    }
}

/// Runs `test` at the end of a load whose body takes `body_millis`.
fn after_load(late: Option<u32>, body_millis: u64, test: impl AsyncFnOnce(Cache, &Leasing)) {
    let store = Leasing { late, ..Leasing::default() };
    paused_with(Cache::builder().store(store.clone()), async |cache| {
        let db = Db::new();
        db.set_delay(Duration::from_millis(body_millis));
        assert_eq!(user(&db, 1).await, Ok(0));
        test(cache, &store).await;
    });
}

/// The late request is the last, and is granted after the first release.
fn assert_given_back(late: u32, body_millis: u64) {
    after_load(Some(late), body_millis, async |_, store| {
        wait(0.1).await;
        assert_eq!((store.grants.load(SeqCst), store.releases.load(SeqCst)), (late - 1, 1));
        wait(3.4).await;
        assert_eq!((store.grants.load(SeqCst), store.has_lease()), (late, false));
    });
}

#[test]
fn a_request_that_has_timed_out_is_given_back() {
    assert_given_back(1, 0);
}

#[test]
fn a_renewal_that_has_timed_out_is_given_back() {
    assert_given_back(2, 3200);
}

#[test]
fn a_renewal_that_is_on_its_way_when_the_load_ends_is_given_back() {
    assert_given_back(2, 2200);
}

#[test]
fn an_answered_renewal_does_not_stand_for_an_earlier_one_that_timed_out() {
    // The late one is sent at 2 s and arrives at 4.5 s. The next is answered at 5 s.
    after_load(Some(2), 5200, async |_, store| {
        wait(1.5).await;
        assert_eq!((store.grants.load(SeqCst), store.releases.load(SeqCst)), (3, 2));
    });
}

#[test]
fn a_lease_whose_requests_were_all_answered_is_released_once() {
    after_load(None, 5000, async |_, store| {
        wait(60.0).await;
        assert_eq!((store.grants.load(SeqCst), store.releases.load(SeqCst)), (3, 1));
        assert!(!store.has_lease());
    });
}

#[test]
fn the_repeated_releases_end_and_do_not_hold_up_close() {
    after_load(Some(1), 0, async |cache, store| {
        assert!(matches!(timed(cache.close()).await, (Ok(()), 0)));
        wait(60.0).await;
        assert_eq!(store.releases.load(SeqCst), 7);
    });
}

//! Requests for a lease that reach the store after its release, on a paused clock.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use behaviour_tests::{Db, MapStore, Trouble, paused_with, secs, timed, wait};
use cache_runtime::Cache;
use cache_runtime::remote::{Store, StoreError, StoreSettings};

use crate::user;

/// Its timeout is 1 s.
#[derive(Clone, Default)]
struct Leasing {
    map: MapStore,
    lease: Duration,
    /// Which request for a lease, counted from 1, is late, and by how many seconds.
    late: Option<(u32, f64)>,
    requests: Arc<AtomicU32>,
    grants: Arc<AtomicU32>,
    releases: Arc<AtomicU32>,
}

impl Leasing {
    /// A lease lasts 6 s, so it is renewed every 2 s.
    fn new(late: Option<(u32, f64)>) -> Self {
        Self { lease: secs(6), late, ..Self::default() }
    }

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
        settings.lease = Some(self.lease);
        settings
    }

    async fn try_lease(
        &self,
        key: &str,
        owner: &[u8],
        lifetime: Duration,
    ) -> Result<bool, StoreError> {
        let number = self.requests.fetch_add(1, SeqCst) + 1;
        let (store, key, owner) = (self.clone(), key.to_owned(), owner.to_vec());
        // In a task, since it arrives even if nobody is waiting for it any more.
        let request = tokio::spawn(async move {
            if let Some((_, delay)) = store.late.filter(|it| it.0 == number) {
                wait(delay).await;
            }
            let is_granted = store.map.set_if_free(&key, &owner, lifetime).await?;
            store.grants.fetch_add(is_granted.into(), SeqCst);
            Ok(is_granted)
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
fn after_load(store: &Leasing, body_millis: u64, test: impl AsyncFnOnce(Cache, &Leasing)) {
    paused_with(Cache::builder().store(store.clone()), async |cache| {
        let db = Db::new();
        db.set_delay(Duration::from_millis(body_millis));
        assert_eq!(user(&db, 1).await, Ok(0));
        test(cache, store).await;
    });
}

/// The late request is the last, and is granted after the first release.
fn assert_given_back(late: u32, body_millis: u64) {
    after_load(&Leasing::new(Some((late, 2.5))), body_millis, async |_, store| {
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
fn a_late_renewal_is_given_back_although_the_next_was_answered() {
    // The late one is sent at 2 s and arrives at 5.5 s. The next is answered at 5 s.
    after_load(&Leasing::new(Some((2, 3.5))), 5200, async |_, store| {
        wait(0.5).await;
        assert!(store.has_lease());
        wait(1.0).await;
        assert!(!store.has_lease());
    });
}

#[test]
fn a_request_that_arrives_after_a_long_outage_is_given_back() {
    // The releases fail from 1 s to 7 s, and one gets through at 7.55 s.
    after_load(&Leasing::new(Some((1, 9.0))), 0, async |_, store| {
        store.map.set_trouble(Trouble::Fails);
        wait(6.0).await;
        store.map.set_trouble(Trouble::None);
        wait(3.5).await;
        assert_eq!((store.grants.load(SeqCst), store.has_lease()), (1, false));
    });
}

#[test]
fn a_lease_whose_requests_were_all_answered_is_released_once() {
    after_load(&Leasing::new(None), 5000, async |_, store| {
        wait(60.0).await;
        assert_eq!((store.grants.load(SeqCst), store.releases.load(SeqCst)), (3, 1));
        assert!(!store.has_lease());
    });
}

#[test]
fn the_repeated_releases_end_and_do_not_hold_up_close() {
    for (lease, repeats) in [(6, 6), (3600, 10)] {
        let store = Leasing { lease: secs(lease), ..Leasing::new(Some((1, 2.5))) };
        after_load(&store, 0, async |cache, store| {
            assert!(matches!(timed(cache.close()).await, (Ok(()), 0)));
            wait(60.0).await;
            assert_eq!(store.releases.load(SeqCst), 1 + repeats);
        });
    }
}

//! Every kind of function compiles without a warning, and caches.

#![deny(warnings)]
#![forbid(unsafe_code)]

use std::error::Error as StdError;
use std::fmt::Display;
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use axum::extract::Path;
use behaviour_tests::{Db, Down, assert_faults, paused, wait};
use cache_runtime::{Error, Phase, cached_query};
use futures_util::future::BoxFuture;

fn assert_send<T: Send>(future: T) -> T {
    future
}

#[test]
fn type_parameters_and_self_types_have_their_own_entries() {
    struct Repo<T>(PhantomData<T>);
    impl<T> Repo<T> {
        #[cached_query(ttl = "1m")]
        async fn size() -> usize {
            size_of::<T>()
        }
    }
    #[cached_query(ttl = "1m")]
    async fn load<T, const N: usize>(id: usize) -> usize {
        id + size_of::<T>() * N
    }
    trait Named {
        const NAME: &str;
        #[cached_query(ttl = "1m")]
        async fn name(&self) -> &'static str {
            Self::NAME
        }
    }
    impl Named for u8 {
        const NAME: &str = "u8";
    }
    impl Named for u16 {
        const NAME: &str = "u16";
    }
    paused(async |cache| {
        for _ in 0..2 {
            assert_eq!(
                [load::<u8, 1>(1).await, load::<u32, 1>(1).await, load::<u32, 2>(1).await],
                [2, 5, 9]
            );
            assert_eq!([Repo::<u8>::size().await, Repo::<&str>::size().await], [1, 16]);
            assert_eq!([0_u8.name().await, 0_u16.name().await], ["u8", "u16"]);
        }
        assert_eq!((cache.stats().total.miss, cache.stats().total.local), (7, 7));
    });
}

#[test]
fn borrowed_arguments_hit_on_equal_values_with_and_without_swr() {
    macro_rules! define {
        ($name:ident, $($option:tt)*) => {
            #[cached_query(ttl = "10s", skip(db), $($option)*)]
            #[expect(clippy::needless_lifetimes)]
            async fn $name<'a>(db: &Db, text: &'a str, ids: &[u64], maybe: Option<&str>, ratio: f64) -> String {
                format!("{} {text} {ids:?} {maybe:?} {ratio}", db.read().await)
            }
        };
    }
    define!(plain,);
    define!(stale, swr = "10s");
    define!(polled, bg_update(period = "11s"));
    paused(async |_| {
        let (db, text, ids) = (Db::new(), String::from("a"), vec![1, 2]);
        for _ in 0..2 {
            assert_eq!(
                assert_send(plain(&db, &text.clone(), &ids, Some("b"), 0.5)).await,
                r#"0 a [1, 2] Some("b") 0.5"#
            );
            assert_send(stale(&db, &text.clone(), &ids, Some("b"), 0.5)).await;
            assert_send(polled(&db, &text.clone(), &ids, None, 0.5)).await;
        }
        assert_eq!(db.reads(), 3);
        db.write();
        wait(10.5).await;
        assert!(stale(&db, &text, &ids, Some("b"), 0.5).await.starts_with('0'));
        wait(1.0).await;
        assert_eq!(stale(&db, &text, &ids, Some("b"), 0.5).await, r#"1 a [1, 2] Some("b") 0.5"#);
        assert_eq!(polled(&db, &text, &ids, None, 0.5).await, "1 a [1, 2] None 0.5");
        assert_eq!(db.reads(), 5);
    });
}

#[test]
fn the_key_holds_the_incoming_values_of_all_bindings() {
    macro_rules! check {
        ($($option:tt)*) => {{
            #[cached_query(ttl = "1m", skip(b), tags = ["{type}:{id}"], $($option)*)]
            async fn mixed(mut n: u32, (a, b): (u8, u8), Path(id): Path<u64>, r#type: &str, &(c, _): &(u8, u8)) -> String {
                n += 1;
                format!("{n} {a} {b} {} {} {c}", id.pow(2), r#type)
            }
            paused(async |_| {
                assert_eq!(mixed(1, (1, 1), Path(3), "t", &(1, 1)).await, "2 1 1 9 t 1");
                assert_eq!(mixed(1, (1, 2), Path(3), "t", &(1, 2)).await, "2 1 1 9 t 1");
                assert_eq!(mixed(2, (1, 1), Path(3), "t", &(1, 1)).await, "3 1 1 9 t 1");
                assert_eq!(mixed(1, (2, 1), Path(3), "t", &(1, 1)).await, "2 2 1 9 t 1");
                assert_eq!(mixed(1, (1, 1), Path(4), "t", &(1, 1)).await, "2 1 1 16 t 1");
                assert_eq!(mixed(1, (1, 1), Path(3), "u", &(1, 1)).await, "2 1 1 9 u 1");
                assert_eq!(mixed(1, (1, 1), Path(3), "t", &(2, 1)).await, "2 1 1 9 t 2");
            });
        }};
    }
    check!();
    check!(swr = "1s");
}

#[test]
fn the_users_names_do_not_clash() {
    #[expect(dead_code, non_snake_case)]
    mod hostile {
        pub struct Result;
        pub struct Option;
        pub struct Box;
        pub struct Duration;
        pub trait Sized {}
        fn Ok() {}
        fn Some() {}
        mod core {}
        mod std {}

        #[cache_runtime::cached_query(ttl = "1m", swr = "1s", tags = ["{key}"], vary = (cache, of))]
        pub async fn sum(key: u8, cache: u8, result: &str, this: u8, of: u8) -> usize {
            usize::from(key + cache + this + of) + result.len()
        }
    }
    paused(async |cache| {
        assert_eq!(
            [hostile::sum(1, 2, "abc", 4, 5).await, hostile::sum(1, 2, "abc", 4, 5).await],
            [15, 15]
        );
        assert_eq!(cache.stats().total.local, 1);
    });
}

#[test]
fn only_ok_is_stored_whatever_the_result_is_called() {
    type Lookup = Result<u64, Down>;
    macro_rules! check {
        ($output:ty, $error:expr) => {{
            #[cached_query(ttl = "1m", skip(db))]
            async fn find(db: &Db, early: bool) -> $output {
                let value = db.try_read().await.map_err($error)?;
                if early {
                    return Ok(value + 100);
                }
                Ok(value)
            }
            paused(async |_| {
                let db = Db::new();
                db.set_down(true);
                assert!(assert_send(find(&db, true)).await.is_err());
                db.set_down(false);
                assert_eq!(
                    [find(&db, true).await.ok(), find(&db, true).await.ok()],
                    [Some(100); 2]
                );
                assert_eq!(db.reads(), 2);
            });
        }};
    }
    check!(anyhow::Result<u64>, |_| anyhow::anyhow!("down"));
    check!(std::io::Result<u64>, |_| std::io::Error::other("down"));
    check!(Lookup, |down| down);
    check!(Result<u64, Box<dyn StdError>>, |_| "down");
}

#[test]
fn an_error_may_borrow_or_be_a_type_parameter() {
    struct Repo<E>(E);
    impl<E: Clone + Send + Sync> Repo<E> {
        #[cached_query(ttl = "1m")]
        async fn fail(&self) -> Result<u8, E> {
            Err(self.0.clone())
        }
    }
    #[cached_query(ttl = "1m")]
    async fn parse(text: &str) -> Result<u8, &str> {
        text.parse().map_err(|_| text)
    }
    paused(async |_| {
        let text = String::from("x");
        assert_eq!((parse(&text).await, parse("7").await), (Err("x"), Ok(7)));
        assert_eq!(Repo(text.as_str()).fail().await, Err("x"));
    });
}

#[test]
fn a_type_parameter_that_is_a_result_runs_uncached_and_is_reported() {
    #[cached_query(ttl = "1m", skip(value))]
    async fn pass<T: Clone + Send + Sync + 'static>(value: T) -> T {
        value
    }
    paused(async |cache| {
        let mut events = cache.subscribe();
        assert_eq!(pass(Err::<u8, u8>(1)).await, Err(1));
        assert_faults!(events, [(Phase::Key, Error::UndeclaredResult)]);
        assert_eq!(pass(Ok::<u8, u8>(2)).await, Ok(2));
        assert_eq!([pass(Some(1)).await, pass(Some(2)).await], [Some(1); 2]);
    });
}

#[test]
fn impl_trait_works_in_arguments_and_in_the_output() {
    #[cached_query(ttl = "1m", swr = "1s")]
    async fn length(text: impl AsRef<str> + serde::Serialize + Send + 'static) -> usize {
        text.as_ref().len()
    }
    #[cached_query(ttl = "1m")]
    async fn shown(id: u8) -> Result<impl Display + Clone + Send + Sync + 'static, Down> {
        Ok(id)
    }
    #[cached_query(ttl = "1m")]
    async fn plain(id: u8) -> impl Display + Clone + Send + Sync + 'static {
        id
    }
    paused(async |cache| {
        for _ in 0..2 {
            assert_eq!(length("abc").await, 3);
            assert_eq!(format!("{} {}", shown(7).await.unwrap(), plain(8).await), "7 8");
        }
        assert_eq!(cache.stats().total.local, 3);
    });
}

#[derive(Clone)]
struct Guard(&'static str, Arc<Mutex<Vec<&'static str>>>);

impl Drop for Guard {
    fn drop(&mut self) {
        self.1.lock().unwrap().push(self.0);
    }
}

#[test]
#[expect(non_local_definitions)]
fn arguments_are_dropped_as_without_the_attribute() {
    macro_rules! define {
        ($($name:ident $(#[$attribute:meta])?),*) => {
            impl Guard {$(
                $(#[$attribute])?
                async fn $name(self, _first: Guard, _: Guard, (_a, _b): (Guard, Guard), last: Guard) -> u8 {
                    let _local = Guard("local", Arc::clone(&last.1));
                    last.1.lock().unwrap().push("body");
                    1
                }
            )*}
        };
    }
    define!(
        bare,
        cached #[cached_query(ttl = "1m", key = ())],
        stale #[cached_query(ttl = "1m", swr = "1s", key = ())],
        write #[cache_runtime::cache_invalidate(prefix = "other")]
    );
    macro_rules! order {
        ($name:ident) => {{
            let log = Arc::new(Mutex::new(Vec::new()));
            let guard = |name| Guard(name, Arc::clone(&log));
            guard("self")
                .$name(guard("first"), guard("_"), (guard("a"), guard("b")), guard("last"))
                .await;
            log.lock().unwrap().clone()
        }};
    }
    paused(async |_| {
        let expected = order!(bare);
        assert_eq!(expected, ["body", "local", "last", "b", "a", "_", "first", "self"]);
        assert_eq!([order!(cached), order!(stale), order!(write)], [&expected[..]; 3]);
        assert_eq!([order!(cached), order!(stale)], [&expected[2..]; 2], "on a hit");
    });
}

#[test]
fn an_unnamed_argument_is_not_in_the_key_and_outlives_the_body() {
    #[cached_query(ttl = "1m", skip(log))]
    async fn read(_: Guard, log: &Mutex<Vec<&'static str>>) -> usize {
        log.lock().unwrap().len()
    }
    paused(async |cache| {
        let log = Arc::new(Mutex::new(Vec::new()));
        assert_eq!(read(Guard("one", Arc::clone(&log)), &log).await, 0);
        assert_eq!(read(Guard("two", Arc::clone(&log)), &log).await, 0);
        assert_eq!(cache.stats().total.local, 1);
    });
}

#[test]
fn parameters_under_a_false_cfg_are_left_out_everywhere() {
    #[cached_query(ttl = "1m", swr = "1s", skip(pool))]
    async fn double(
        #[cfg(any())] x: NoSuchType,
        #[cfg(test)] x: u8,
        #[cfg(any())] pool: &Missing,
    ) -> u8 {
        x * 2
    }
    paused(async |cache| {
        assert_eq!([double(1).await, double(2).await, double(1).await], [2, 4, 2]);
        assert_eq!(cache.stats().total.local, 1);
    });
}

#[test]
fn self_works_inside_macros_and_in_an_impl_that_a_macro_wrote() {
    #[derive(Clone, Debug)]
    struct Repo {
        id: u64,
    }
    macro_rules! write_impl {
        ($type:ty, $name:ident, $ttl:expr, $($option:tt)*) => {
            impl $type {
                #[cached_query(ttl = $ttl, vary = self.id, tags = ["repo:{self.id}"], $($option)*)]
                async fn $name(&self, text: &str) -> String {
                    struct Inner(u8);
                    impl Inner {
                        fn get(&self) -> u8 {
                            self.0
                        }
                    }
                    self::assert_send(());
                    format!("{} {} {text} {:?} {}", self.id, Self::LIMIT, self, Inner(3).get())
                }
            }
        };
    }
    impl Repo {
        const LIMIT: u8 = 9;
    }
    write_impl!(Repo, plain, "1m",);
    write_impl!(Repo, stale, "1m", swr = "1s");
    paused(async |_| {
        assert_eq!(Repo { id: 1 }.plain("a").await, "1 9 a Repo { id: 1 } 3");
        assert_eq!(Repo { id: 2 }.stale("a").await, "2 9 a Repo { id: 2 } 3");
        assert_eq!(Repo { id: 3 }.stale("a").await, "3 9 a Repo { id: 3 } 3");
    });
}

#[test]
fn every_kind_of_receiver_reaches_the_background() {
    #[derive(Clone)]
    struct Cloneable(Db);
    struct Unique(Db);
    impl Cloneable {
        #[cached_query(ttl = "1s", swr = "1m")]
        async fn by_value(mut self) -> u64 {
            self = Self(self.0.clone());
            self.0.read().await
        }
    }
    impl Unique {
        #[cached_query(ttl = "1s", swr = "1m")]
        async fn by_arc(self: Arc<Self>) -> u64 {
            self.0.read().await
        }
        #[cached_query(ttl = "1s", swr = "1m")]
        async fn by_borrowed_arc(self: &Arc<Self>) -> u64 {
            self.0.read().await
        }
    }
    paused(async |_| {
        let db = Db::new();
        let unique = Arc::new(Unique(db.clone()));
        let all = async || {
            [
                Cloneable(db.clone()).by_value().await,
                Arc::clone(&unique).by_arc().await,
                unique.by_borrowed_arc().await,
            ]
        };
        all().await;
        db.write();
        wait(2.0).await;
        assert_eq!(all().await, [0; 3]);
        wait(0.1).await;
        assert_eq!(all().await, [1; 3]);
    });
}

#[test]
fn a_body_need_not_be_send() {
    #[cached_query(ttl = "1m", skip(shared))]
    async fn read(shared: Rc<u8>) -> u8 {
        wait(1.0).await;
        *shared
    }
    paused(async |_| assert_eq!(tokio::join!(read(Rc::new(1)), read(Rc::new(2))), (1, 1)));
}

#[test]
fn instrument_goes_above_or_below() {
    #[derive(Clone, Debug)]
    struct Repo;
    impl Repo {
        #[tracing::instrument(err(Debug))]
        #[cached_query(ttl = "1m", swr = "1s")]
        async fn above(&self, text: &str) -> Result<usize, Down> {
            Ok(text.len())
        }
        #[cached_query(ttl = "1m", swr = "1s")]
        #[tracing::instrument(ret)]
        async fn below(&self, text: &str) -> Result<usize, Down> {
            Ok(text.len())
        }
    }
    paused(async |cache| {
        for _ in 0..2 {
            assert_eq!((Repo.above("ab").await, Repo.below("abc").await), (Ok(2), Ok(3)));
        }
        assert_eq!(cache.stats().total.local, 2);
    });
}

#[test]
fn recursion_works() {
    #[cached_query(ttl = "1m")]
    async fn fibonacci(n: u64) -> u64 {
        if n < 2 { n } else { fibonacci(n - 1).await + fibonacci(n - 2).await }
    }
    fn boxed(n: u64) -> BoxFuture<'static, u64> {
        Box::pin(triangle(n))
    }
    #[cached_query(ttl = "1m", swr = "1s")]
    async fn triangle(n: u64) -> u64 {
        if n == 0 { 0 } else { n + boxed(n - 1).await }
    }
    paused(async |cache| {
        assert_eq!(assert_send(fibonacci(60)).await, 1_548_008_755_920);
        assert_eq!(cache.stats().total.miss, 61);
        assert_eq!(triangle(10).await, 55);
    });
}

#[test]
fn the_future_does_not_grow_with_the_body() {
    macro_rules! level {
        ($name:ident, $inner:expr) => {
            #[cached_query(ttl = "1m")]
            async fn $name() -> u8 {
                let large = std::hint::black_box([1_u8; 16 << 10]);
                $inner.await + large[7]
            }
        };
    }
    level!(first, async { 0 });
    level!(second, first());
    level!(third, second());
    assert!(size_of_val(&third()) <= 64, "{}", size_of_val(&third()));
    paused(async |_| assert_eq!(third().await, 3));
}

#[test]
fn the_crate_can_go_by_another_path() {
    mod facade {
        pub use cache_runtime as caching;
    }
    #[cached_query(ttl = "1m", crate = facade::caching)]
    async fn read() -> u8 {
        #![allow(clippy::let_and_return)]
        let one = 1;
        one
    }
    paused(async |cache| {
        assert_eq!(read().await + read().await, 2);
        assert_eq!(cache.stats().total.local, 1);
    });
}

#[test]
fn an_error_may_be_a_number_or_a_member_of_the_impls_parameter() {
    trait Backend {
        type Error: Clone;
        fn error() -> Self::Error;
    }
    struct Client<Remote>(PhantomData<Remote>);
    impl<Remote: Backend> Client<Remote> {
        #[cached_query(ttl = "1m")]
        async fn member() -> Result<u8, Remote::Error> {
            Err(Remote::error())
        }
    }
    impl Backend for () {
        type Error = u8;
        fn error() -> u8 {
            0
        }
    }
    #[cached_query(ttl = "1m", skip(db))]
    async fn number(db: &Db) -> Result<u8, u16> {
        db.read().await;
        Err(503)
    }
    paused(async |_| {
        let db = Db::slow(1);
        assert_eq!(Client::<()>::member().await, Err(0));
        assert_eq!((tokio::join!(number(&db), number(&db)), db.reads()), ((Err(503), Err(503)), 1));
    });
}

#[test]
fn a_function_that_returns_impl_future_runs_when_it_is_polled_and_only_on_a_miss() {
    #[derive(Clone)]
    struct Repo(Db, Db);
    #[cache_runtime::cache_proxy]
    impl Repo {
        #[cached_query(swr = "1m")]
        fn find(&self, name: &str) -> impl Future<Output = Result<String, Down>> + Send {
            self.1.write();
            let name = Rc::new(name.to_uppercase()).to_string();
            async move { Ok(format!("{name}{}", self.0.try_read().await?)) }
        }

        #[cached_query]
        fn delegate(&self, early: bool) -> impl Future<Output = u64> {
            if early {
                return self.1.read();
            }
            self.0.read()
        }

        #[cache_runtime::cache_invalidate]
        fn save(&mut self) -> impl Future<Output = ()> {
            self.0.write();
            self.touch()
        }

        #[cache_runtime::cache_invalidate]
        async fn touch(&mut self) {}
    }
    paused(async |_| {
        let mut repo = Repo(Db::new(), Db::new());
        drop(repo.find("a"));
        drop(repo.save());
        assert_eq!((repo.delegate(true).await, repo.delegate(false).await), (0, 0));
        for _ in 0..2 {
            assert_eq!(assert_send(repo.find("a")).await.unwrap(), "A0");
        }
        repo.save().await;
        assert_eq!((repo.find("a").await.unwrap(), repo.delegate(true).await), ("A1".into(), 2));
    });
}

#[test]
fn trait_variant_works_in_default_methods_and_in_impls() {
    #[trait_variant::make(Send)]
    trait Reads: Sync {
        async fn read(&self) -> u64;

        #[cached_query(ttl = "1m")]
        fn doubled(&self) -> impl Future<Output = u64> {
            async { 2 * self.read().await }
        }
    }
    impl Reads for Db {
        #[cached_query(ttl = "1m")]
        fn read(&self) -> impl Future<Output = u64> + Send {
            Db::read(self)
        }
    }
    paused(async |cache| {
        let db = Db::new();
        db.write();
        assert_eq!(
            [assert_send(db.doubled()).await, db.doubled().await, Reads::read(&db).await],
            [2, 2, 1]
        );
        assert_eq!((db.reads(), cache.stats().total.local), (1, 2));
    });
}

#[test]
fn a_name_that_mockall_uses_too_changes_nothing() {
    macro_rules! define {
        ($visibility:vis) => {
            #[cached_query(ttl = "1m")]
            $visibility async fn read(checkpoint: u8) -> u8 {
                checkpoint
            }
        };
    }
    define!(pub);
    paused(async |cache| assert_eq!((read(1).await, cache.len()), (1, 1)));
}

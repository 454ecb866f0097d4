//! Random programs on several threads, against a model of promise 3 and of one load per key.

use std::sync::atomic::Ordering::SeqCst;

use proptest::bool::weighted;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};
use shuttle::future::block_on;

use super::{Db, explore_from, schedules};
use crate::scope;

const SCHEDULES_PER_PROGRAM: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Read {
    Tagged,
    TaggedLate,
    Nested,
    InABody,
}

#[derive(Clone, Copy, Debug)]
enum Write {
    Tag,
    Key,
    Clear,
}

#[derive(Clone, Debug)]
struct Program {
    /// What all threads read, so that they meet.
    read: Read,
    is_warm: bool,
    /// For each reader, whether it has a scope.
    readers: Vec<bool>,
    writes: Vec<Write>,
}

fn program() -> impl Strategy<Value = Program> {
    let read = select(&[Read::Tagged, Read::TaggedLate, Read::Nested, Read::InABody]);
    // Dropping a key has the most steps, and so the most ways to go wrong.
    let write = select(&[Write::Tag, Write::Key, Write::Key, Write::Clear]);
    let writes = prop_oneof![1 => Just(Vec::new()), 4 => vec(write.clone(), 1), 1 => vec(write, 2)];
    (read, weighted(0.6), vec(any::<bool>(), 0..=2), writes)
        .prop_map(|(read, is_warm, readers, writes)| Program { read, is_warm, readers, writes })
}

async fn check(db: &Db, read: Read) {
    let floor = db.state.floor.load(SeqCst);
    let version = match read {
        Read::Tagged => db.tagged().await,
        Read::TaggedLate => db.tagged_late().await,
        Read::Nested => db.nested().await,
        Read::InABody => db.in_a_body().await,
    };
    assert!(version >= floor, "a value has outlived its invalidation");
}

async fn write(db: &Db, write: Write, read: Read) {
    let version = db.state.version.fetch_add(1, SeqCst) + 1;
    match write {
        Write::Tag => db.cache.invalidate_tag("tag").await.unwrap(),
        Write::Key => db.query("row").invalidate().await.unwrap(),
        Write::Clear => db.cache.clear().await.unwrap(),
    }
    // Dropping a single call does not reach outer entries.
    if !matches!((write, read), (Write::Key, Read::Nested)) {
        db.state.floor.store(version, SeqCst);
    }
}

fn run(db: &Db, Program { read, is_warm, readers, writes }: Program) {
    if is_warm {
        block_on(check(db, if read == Read::Nested { Read::Tagged } else { read }));
    }
    let is_quiet = writes.is_empty();
    let writer = db.spawn(async move |db| {
        for step in writes {
            write(db, step, read).await;
        }
    });
    let reader = |is_in_scope| {
        db.spawn(async move |db| {
            let twice = async { (check(db, read).await, check(db, read).await) };
            if is_in_scope { scope(twice).await } else { twice.await }
        })
    };
    let readers: Vec<_> = readers.into_iter().map(reader).collect();
    block_on(scope(async {
        check(db, read).await;
        writer.join().unwrap();
        check(db, read).await;
    }));
    for reader in readers {
        reader.join().unwrap();
    }
    block_on(check(db, read));
    if read == Read::Nested {
        let version = db.state.version.load(SeqCst);
        assert_eq!(
            block_on(db.tagged()),
            version,
            "the nested value has outlived its invalidation"
        );
    }
    assert!(!is_quiet || db.state.loads.load(SeqCst) == 1, "a body ran without need");
}

proptest! {
    #![proptest_config(Config {
        cases: (schedules() / 2).try_into().unwrap(),
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn no_program_breaks_a_promise(program in program(), seed: u64) {
        explore_from(seed, SCHEDULES_PER_PROGRAM, move |db| run(db, program.clone()));
    }
}

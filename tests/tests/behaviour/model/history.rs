//! The steps of a history, and how they are drawn.

use proptest::bool::weighted;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};

use super::world::{Call, Function};

/// What an invalidation names.
#[derive(Clone, Copy, Debug)]
pub enum Covering {
    Tag(u8),
    Prefix,
    All,
    Call(Call),
    /// `invalidate_where`, for the entries with this tag.
    Matching(u8),
    /// More tags than the cache can remember, none of which any call has.
    Others,
}

#[derive(Clone, Debug)]
pub enum Step {
    Start { call: Call, scope: Option<u8>, refreshes: bool },
    EndBody { which: usize, succeeds: bool, polls: bool },
    Cancel(usize),
    Advance(u64),
    Invalidate(Covering),
    EndScope(u8),
}

/// Each history keeps to a few calls, so that its steps meet.
pub fn any_history() -> impl Strategy<Value = Vec<Step>> {
    (subsequence(&Function::ALL, 1..=2), 1..=2_u8).prop_flat_map(|(mut functions, ids)| {
        functions.extend(functions.contains(&Function::Outer).then_some(Function::Stale));
        prop::collection::vec(step(&functions, ids), 1..60)
    })
}

/// A load whose tag turns up late, while the cache forgets the invalidations that came before.
pub fn forgetful_history() -> impl Strategy<Value = Vec<Step>> {
    let steps = || prop::collection::vec(step(&[Function::TaggedLate], 1), 4..12);
    (steps(), steps()).prop_map(|(before, after)| {
        let flood = [Covering::Tag(0), Covering::Others].map(Step::Invalidate);
        [before, flood.into(), after].concat()
    })
}

fn step(functions: &[Function], ids: u8) -> impl Strategy<Value = Step> + use<> {
    let call = || (select(functions.to_vec()), 0..ids);
    let covering = prop_oneof![
        3 => (0..ids).prop_map(Covering::Tag),
        1 => Just(Covering::Prefix),
        1 => Just(Covering::All),
        3 => call().prop_map(Covering::Call),
        1 => (0..ids).prop_map(Covering::Matching),
    ];
    let start = (call(), prop::option::of(0..2_u8), weighted(0.08))
        .prop_map(|(call, scope, refreshes)| Step::Start { call, scope, refreshes });
    let end_body = (0..8_usize, weighted(0.8), weighted(0.8))
        .prop_map(|(which, succeeds, polls)| Step::EndBody { which, succeeds, polls });
    prop_oneof![
        10 => start,
        7 => end_body,
        1 => (0..8_usize).prop_map(Step::Cancel),
        3 => select(vec![1, 4, 9, 11, 25]).prop_map(Step::Advance),
        3 => covering.prop_map(Step::Invalidate),
        1 => (0..2_u8).prop_map(Step::EndScope),
    ]
}

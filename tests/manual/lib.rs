//! The pages on the attributes are not here: they are the attributes' rustdoc, and are tested as that.
//! The guide's blocks are the files of one project, which `guide.rs` builds.

#![cfg(doctest)]

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[doc = include_str!($path)]
        mod $name {}
    )*};
}

pages! {
    readme: "../../README.md",
    batches: "../../docs/batches.md",
    caches: "../../docs/caches.md",
    databases: "../../docs/databases.md",
    invalidation: "../../docs/invalidation.md",
    migrating: "../../docs/migrating.md",
    observability: "../../docs/observability.md",
    pitfalls: "../../docs/pitfalls.md",
    remote: "../../docs/remote.md",
    resilience: "../../docs/resilience.md",
    web: "../../docs/web.md",
}

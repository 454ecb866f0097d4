//! What a cache knows about each function that has used it.

use std::any::{Any, TypeId};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ahash::HashMap;
use parking_lot::Mutex;

use super::name;
use crate::base::error::Error;
use crate::base::sync::ReadMostly;
use crate::invalidation::{Epoch, Epochs, Tag, TagKind, TagVersion};
use crate::key::Key;
use crate::options::rules::{BgUpdate, Rules};
use crate::singleflight::limit::Limit;
use crate::stats::{FunctionStats, Phase, Recorder};

/// Names given at run time beyond this many are counted under their family's.
const MAX_RUNTIME_NAMES: usize = 1024;

/// One use of an attribute. It is a `static`, so all instances of a generic function share it.
#[doc(hidden)]
#[derive(Debug)]
pub struct Site {
    pub name: Option<&'static str>,
    pub prefix: Option<&'static str>,
    /// Names the `#[cache_proxy]` block, if `concurrency` is the block's.
    pub block: Option<&'static str>,
    /// Whether callers choose the type of an argument, as they do for `impl Executor`. Each choice
    /// has its own values, but an invalidation of the call is meant for them all.
    pub has_generic_inputs: bool,
    /// Whether `key` or `vary` runs code, which may read a task-local.
    pub has_computed_key: bool,
}

/// Functions for which one key is one call, though each has a value of its own.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Siblings {
    /// One for each type of value.
    Family(&'static str),
    /// One for each type of argument, by the address of their [`Site`].
    Site(usize),
}

/// Where a call comes from.
#[derive(Clone, Copy)]
pub(crate) enum Origin<'a> {
    Attribute {
        site: &'static Site,
        type_name: &'static str,
    },
    /// The function API or the response layer. Their `name` is for statistics only.
    Runtime {
        family: &'static str,
        name: &'a str,
        value_type: &'static str,
    },
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum LimitOwner {
    Site(usize),
    Block(&'static str),
    Name(Box<str>),
}

/// With the limit's size, where that tells limits apart.
type LimitKey = (LimitOwner, Option<usize>);

/// How long after its lifetime a value answers as stale, and how long it is kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Windows {
    pub(crate) stale: Duration,
    pub(crate) keep: Duration,
}

/// One function with one choice of type parameters, in one cache.
pub(crate) struct Function {
    pub(crate) kind: TypeId,
    /// The address of its [`Site`], or zero. Two functions may have one name, but not one of these.
    pub(crate) site: usize,
    pub(crate) prefix: Option<TagVersion>,
    /// The cache's, which also tells caches apart.
    pub(crate) epochs: Arc<Epochs>,
    pub(crate) stats: Arc<FunctionStats>,
    /// For an [`Origin::Runtime`], where one key can hold a value of each type.
    pub(crate) family: Option<(&'static str, &'static str)>,
    pub(crate) siblings: Option<Siblings>,
    /// Whether `identity` is this function's alone, as the remote store needs.
    pub(crate) is_unique: bool,
    pub(crate) has_computed_key: bool,
    /// The tasks of `bg_update`, whose type belongs to a higher layer.
    pub(crate) pollers: Mutex<Vec<(BgUpdate, Weak<dyn Any + Send + Sync>)>>,
    windows: Windows,
    identity: Box<str>,
    limit_owner: LimitOwner,
}

impl Function {
    /// Whether a value of this function has outlived every invalidation of a tag.
    pub(crate) fn holds(&self, stamp: Epoch, versions: &[TagVersion]) -> bool {
        self.epochs.holds(stamp, self.all_versions(versions))
    }

    /// The tags that a value of this function carries.
    #[inline]
    pub(crate) fn all_versions<'a>(
        &'a self,
        versions: &'a [TagVersion],
    ) -> impl Iterator<Item = &'a TagVersion> {
        self.prefix.iter().chain(versions)
    }

    /// Those of its first call. An entry with others has them itself.
    #[inline]
    pub(crate) fn windows(&self) -> Windows {
        self.windows
    }

    pub(crate) fn key(&self, words: &[u64]) -> Key {
        Key::new(&self.identity, words)
    }

    /// How the store and other processes name a call, whatever the types of its arguments.
    pub(crate) fn untyped_tag(&self, words: &[u64]) -> Option<Tag> {
        matches!(self.siblings, Some(Siblings::Site(_)))
            .then(|| Tag::new(TagKind::Group, Key::new(self.name(), words).hex()))
    }

    pub(crate) fn name(&self) -> &str {
        self.stats.name()
    }

    pub(crate) fn remote_name(&self) -> &str {
        self.family.map_or(self.name(), |(family, _)| family)
    }
}

#[derive(Default)]
struct Known {
    attributes: HashMap<TypeId, Arc<Function>>,
    runtime: HashMap<TypeId, HashMap<Box<str>, Arc<Function>>>,
    runtime_names: usize,
    identities: ahash::HashSet<Box<str>>,
    pinned_names: HashMap<&'static str, usize>,
}

pub(crate) struct Functions {
    known: ReadMostly<Known>,
    limits: Mutex<HashMap<LimitKey, Arc<Limit>>>,
    epochs: Arc<Epochs>,
    recorder: Arc<Recorder>,
}

impl Functions {
    pub(crate) fn new(epochs: Arc<Epochs>, recorder: Arc<Recorder>) -> Self {
        Self {
            known: ReadMostly::new(Known::default()),
            limits: Mutex::default(),
            epochs,
            recorder,
        }
    }

    pub(crate) fn get(&self, kind: TypeId, origin: Origin<'_>, rules: &Rules) -> Arc<Function> {
        if let Some(function) = self.known.read().get(kind, origin) {
            return function;
        }
        let function = {
            let mut known = self.known.write();
            match known.get(kind, origin) {
                Some(function) => return function,
                None => self.register(&mut known, kind, origin, rules),
            }
        };
        if !function.is_unique
            && matches!(origin, Origin::Attribute { site, .. } if site.name.is_some())
        {
            self.recorder.fault(Some(&function.stats), Phase::Key, Error::DuplicateName);
        }
        function
    }

    fn register(
        &self,
        known: &mut Known,
        kind: TypeId,
        origin: Origin<'_>,
        rules: &Rules,
    ) -> Arc<Function> {
        let function = |name: &str, identity: Box<str>, limit_owner| Function {
            kind,
            site: 0,
            prefix: None,
            epochs: Arc::clone(&self.epochs),
            stats: self.recorder.stats(name),
            family: None,
            siblings: None,
            is_unique: true,
            has_computed_key: false,
            pollers: Mutex::default(),
            windows: Windows { stale: rules.stale_window(), keep: rules.grace() },
            identity,
            limit_owner,
        };
        match origin {
            Origin::Attribute { site, type_name } => {
                let address = std::ptr::from_ref(site).addr();
                let (name, identity): (String, Box<str>) = match site.name {
                    Some(pinned) => {
                        (pinned.into(), format!("{pinned}\0{}", name::parameters(type_name)).into())
                    }
                    None => (name::path(type_name), name::full(type_name).into()),
                };
                let owns_name = site
                    .name
                    .is_none_or(|it| *known.pinned_names.entry(it).or_insert(address) == address);
                let function = Arc::new(Function {
                    site: address,
                    prefix: site
                        .prefix
                        .map(|prefix| self.epochs.version(Tag::new(TagKind::Prefix, prefix))),
                    siblings: site.has_generic_inputs.then_some(Siblings::Site(address)),
                    has_computed_key: site.has_computed_key,
                    is_unique: owns_name && known.identities.insert(identity.clone()),
                    ..function(
                        &name,
                        identity,
                        site.block.map_or(LimitOwner::Site(address), LimitOwner::Block),
                    )
                });
                known.attributes.insert(kind, Arc::clone(&function));
                function
            }
            Origin::Runtime { family, name, value_type } => {
                let name = if known.runtime_names < MAX_RUNTIME_NAMES { name } else { family };
                let function = Arc::new(Function {
                    family: Some((family, value_type)),
                    siblings: Some(Siblings::Family(family)),
                    ..function(name, family.into(), LimitOwner::Name(name.into()))
                });
                known.runtime_names += 1;
                known.runtime.entry(kind).or_default().insert(name.into(), Arc::clone(&function));
                function
            }
        }
    }

    /// The limit that `function` shares. An attribute's first call sets its size. Queries that
    /// give different sizes have nothing to do with each other.
    pub(crate) fn limit(&self, function: &Function, bodies: usize) -> Arc<Limit> {
        let mut limits = self.limits.lock();
        Arc::clone(
            limits
                .entry((function.limit_owner.clone(), function.family.map(|_| bodies)))
                .or_insert_with(|| Arc::new(Limit::new(bodies))),
        )
    }

    /// The kinds of those `siblings` that have been used.
    pub(crate) fn kinds_of(&self, siblings: Siblings) -> Vec<TypeId> {
        let known = self.known.read();
        let samples = known.runtime.values().filter_map(|by_name| by_name.values().next());
        samples
            .chain(known.attributes.values())
            .filter(|function| function.siblings == Some(siblings))
            .map(|function| function.kind)
            .collect()
    }
}

impl Known {
    fn get(&self, kind: TypeId, origin: Origin<'_>) -> Option<Arc<Function>> {
        match origin {
            Origin::Attribute { .. } => self.attributes.get(&kind).cloned(),
            Origin::Runtime { family, name, .. } => {
                let by_name = self.runtime.get(&kind)?;
                let overflow =
                    || by_name.get(family).filter(|_| self.runtime_names >= MAX_RUNTIME_NAMES);
                by_name.get(name).or_else(overflow).cloned()
            }
        }
    }
}

//! Arguments through which a body may run inside a database transaction, as far as their written
//! types tell.

use syn::ext::IdentExt;
use syn::{Generics, PathSegment, Type, TypeParamBound};

use crate::function::Input;
use crate::types::{self, last_segment, type_arguments};

/// Types that hold a connection, and say nothing of their own.
const WRAPPERS: &[&str] = &["Option", "Box", "Arc", "Rc", "Mutex", "MutexGuard", "RefCell"];
/// Named like a connection, but pools, or connections that have no transactions.
const POOLS: &[&str] = &["DatabaseConnection", "MultiplexedConnection", "ClusterConnection"];
/// What a `&mut` connection is called, when its type is an alias.
const USUAL_NAMES: &[&str] = &["conn", "connection", "db", "tx", "txn", "transaction", "executor"];

/// Whether this is a trait that pools and transactions both have.
pub(super) fn is_executor_trait(name: &PathSegment) -> bool {
    let name = name.ident.to_string();
    name.ends_with("Executor")
        || name.ends_with("Connection")
        || ["Acquire", "ConnectionTrait", "GenericClient"].contains(&&*name)
}

pub(super) fn is_connection(input: &Input, generics: &Generics) -> bool {
    let is_mutable = types::contents(&input.ty).mutable_borrow.is_some();
    let ty = innermost(&input.ty);
    if let Some(bounds) = types::bounds_of(ty, generics) {
        return bounds.into_iter().any(|bound| {
            matches!(bound, TypeParamBound::Trait(it) if it.path.segments.last().is_some_and(is_executor_trait))
        });
    }
    let Some(name) = last_segment(ty).map(|it| it.ident.to_string()) else { return false };
    let ends_with = |endings: &[&str]| endings.iter().any(|ending| name.ends_with(ending));
    let is_of_redis = types::contents(ty).names("redis") || name.starts_with("Redis");
    if POOLS.contains(&&*name) || ends_with(&["Pool", "Sender", "Client", "Manager"]) || is_of_redis
    {
        return false;
    }
    let argument = input.ident.unraw().to_string();
    ends_with(&["Connection", "Transaction", "Txn", "Tx"])
        || (is_mutable && (ends_with(&["Conn"]) || USUAL_NAMES.contains(&&*argument)))
}

fn innermost(ty: &Type) -> &Type {
    let inner = match types::bare(ty) {
        Type::Reference(reference) => Some(&*reference.elem),
        _ => last_segment(ty)
            .filter(|it| WRAPPERS.iter().any(|wrapper| it.ident == wrapper))
            .and_then(|wrapper| type_arguments(wrapper).next()),
    };
    inner.map_or(ty, innermost)
}

//! Arguments through which a body may run inside a database transaction, as far as their written
//! types tell, and the code that asks them.

use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::{Generics, PathSegment, Type, TypeParamBound};

use crate::block::Block;
use crate::function::{Function, Input};
use crate::options::Options;
use crate::tokens::code;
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

/// Whether its type is chosen by the caller, so that `pool_only` has something to decide.
pub(super) fn is_generic(input: &Input, function: &Function, block: Option<&Block>) -> bool {
    let ty = innermost(&input.ty);
    let is_of_block =
        |name: &PathSegment| block.is_some_and(|it| it.type_parameters.contains(&name.ident));
    types::bounds_of(ty, &function.item.sig.generics).is_some()
        || last_segment(ty).is_some_and(is_of_block)
}

/// The generic executors among `inputs`. Where `pool_only` is written on the function and none is known
/// by its bound, that is each generic one.
pub(super) fn generic_executors<'a>(
    inputs: &[&'a Input],
    (function, block): (&Function, Option<&Block>),
    options: &Options,
) -> Vec<&'a Input> {
    let generic = inputs.iter().copied().filter(|it| is_generic(it, function, block));
    let known: Vec<_> =
        generic.clone().filter(|it| is_connection(it, &function.item.sig.generics)).collect();
    let is_written = options.pool_only.as_ref().is_some_and(|it| it.value && !it.inherited);
    if known.is_empty() && is_written { generic.collect() } else { known }
}

/// An `Option<bool>`: whether the argument is inside a transaction, if it can be asked.
pub(super) fn ask(Input { ident, .. }: &Input, runtime: &TokenStream) -> TokenStream {
    code!((&&#runtime::type_of(&#ident)).cache_ask(&#ident))
}

/// An `Uncommitted` for the arguments of a write.
pub(crate) fn uncommitted(
    function: &Function,
    block: Option<&Block>,
    options: &Options,
) -> TokenStream {
    let (runtime, is_pool_only) = (options.runtime(), options.is_pool_only());
    let inputs: Vec<_> = function.inputs.iter().filter(|input| input.is_named).collect();
    let executors = generic_executors(&inputs, (function, block), options);
    let answers = inputs.iter().map(|&input| {
        let (answer, name) = (ask(input, &runtime), &input.ident);
        if is_generic(input, function, block) {
            let is_pool_only = is_pool_only && executors.iter().any(|it| it.ident == *name);
            code!(.or_generic(#answer, &#name, #is_pool_only))
        } else {
            code!(.or(#answer))
        }
    });
    code!(#runtime::Uncommitted::No #(#answers)*)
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

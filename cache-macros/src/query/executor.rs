//! Arguments through which a body may run inside a database transaction, as far as their written
//! types tell, and the code that asks them.

use std::collections::BTreeMap;

use proc_macro2::TokenStream;
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Generics, PathSegment, Type, TypeParamBound};

use super::reads;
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

/// An `Option<bool>`: whether what is at `place` is inside a transaction, if it can be asked.
pub(super) fn ask(place: &impl ToTokens, runtime: &TokenStream) -> TokenStream {
    code!((&&#runtime::type_of(&#place)).cache_ask(&#place))
}

/// The same for `self`, and for those of its fields that the body may run a query on. A connection
/// that can be asked is of no use behind a `&self`.
pub(super) fn ask_receiver(function: &Function, runtime: &TokenStream) -> Vec<TokenStream> {
    let is_exclusive = |it: &&Input| {
        types::contents(&it.ty).mutable_borrow.is_some()
            || last_segment(&it.ty).is_some_and(|name| name.ident == "Self")
    };
    let Some(Input { ident, .. }) = function.receiver.as_ref().filter(is_exclusive) else {
        return Vec::new();
    };
    let mut places = BTreeMap::from([("self".to_owned(), code!(#ident))]);
    for read in reads::find(function.body.clone(), &ident.to_string()) {
        let (path, fields) = (read.path(), &read.fields);
        let is_named_so = reads::ends_in_one_of(&path, USUAL_NAMES);
        if (read.is_lent || is_named_so) && !read.context.is_opaque && read.context.cfgs.is_empty()
        {
            places.insert(path, code!(#ident #(.#fields)*));
        }
    }
    places.values().map(|place| ask(place, runtime)).collect()
}

/// An `Uncommitted` for the arguments and the receiver of a write.
pub(crate) fn uncommitted(
    function: &Function,
    block: Option<&Block>,
    options: &Options,
) -> TokenStream {
    let (runtime, is_pool_only) = (options.runtime(), options.is_pool_only());
    let inputs: Vec<_> = function.inputs.iter().filter(|input| input.is_named).collect();
    let executors = generic_executors(&inputs, (function, block), options);
    let answers = inputs.iter().map(|&input| {
        let (answer, name) = (ask(&input.ident, &runtime), &input.ident);
        if is_generic(input, function, block) {
            let is_pool_only = is_pool_only && executors.iter().any(|it| it.ident == *name);
            code!(.or_generic(#answer, &#name, #is_pool_only))
        } else {
            code!(.or(#answer))
        }
    });
    let of_receiver = ask_receiver(function, &runtime);
    code!(#runtime::Uncommitted::No #(#answers)* #(.or(#of_receiver))*)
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

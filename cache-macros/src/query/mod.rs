//! `#[cached_query]`, and the unmarked methods of a proxy.

mod background;
mod batch;
mod detach;
pub(crate) mod executor;
mod expand;
pub(crate) mod hazards;
mod reads;
mod validate;

use proc_macro2::Ident;
use quote::ToTokens;
use syn::Expr;
use syn::ext::IdentExt;

use crate::block::Block;
use crate::function::{Function, Input};
use crate::options::{Options, bare};
use crate::tokens::find_ident;

pub(crate) struct Query<'a> {
    pub(crate) function: &'a Function,
    /// Settled, and with the block's.
    pub(crate) options: Options,
    pub(crate) block: Option<&'a Block>,
    pub(crate) is_marked: bool,
}

impl Query<'_> {
    fn key_expressions(&self) -> impl Iterator<Item = &Expr> {
        self.options.key.iter().map(|it| &it.value).chain(&self.options.vary)
    }

    /// The elements of a tuple are borrowed one by one, so that building it moves nothing.
    fn key_parts(&self) -> impl Iterator<Item = &Expr> {
        self.key_expressions().flat_map(|expr| match bare(expr) {
            Expr::Tuple(tuple) => tuple.elems.iter().collect(),
            _ => vec![expr],
        })
    }

    /// The arguments that are not in the key as a whole, a batch's list aside.
    fn unkeyed_inputs(&self) -> impl Iterator<Item = &Input> {
        let is_in_key = |name: &Ident| {
            self.keyed_inputs().any(|input| input.ident == *name)
                || self.options.batch.as_ref().is_some_and(|batch| batch.value.list == *name)
        };
        self.function.inputs.iter().filter(move |it| it.is_named && !is_in_key(&it.ident))
    }

    /// Those of them that `skip` names, or that no expression of the key does.
    fn skipped_inputs(&self) -> Vec<&Input> {
        let is_skipped = |name: &Ident| {
            let names_it =
                |it: &Expr| find_ident(it.to_token_stream(), &name.to_string()).is_some();
            self.options.skip.iter().any(|it| it.value.unraw() == name.unraw())
                || !self.key_expressions().any(names_it)
        };
        self.unkeyed_inputs().filter(|it| is_skipped(&it.ident)).collect()
    }

    /// Those of them that must turn out to be a pool.
    fn pool_only_inputs(&self) -> Vec<&Input> {
        let inputs = if self.options.is_pool_only() { self.skipped_inputs() } else { Vec::new() };
        executor::generic_executors(&inputs, (self.function, self.block), &self.options)
    }

    /// The arguments that are in the key.
    fn keyed_inputs(&self) -> impl Iterator<Item = &Input> {
        let is_skipped = |input: &Input| {
            let list = self.options.batch.iter().map(|batch| &batch.value.list);
            let mut left_out = self.options.skip.iter().map(|it| &it.value).chain(list);
            left_out.any(|name| name.unraw() == input.ident.unraw())
        };
        self.function
            .inputs
            .iter()
            .filter(move |input| input.is_named && self.options.key.is_none() && !is_skipped(input))
    }
}

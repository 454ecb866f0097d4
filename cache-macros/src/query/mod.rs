//! `#[cached_query]`, and the unmarked methods of a proxy.

mod background;
mod batch;
mod detach;
mod executor;
mod expand;
pub(crate) mod hazards;
mod validate;

use syn::Expr;
use syn::ext::IdentExt;

use crate::block::Block;
use crate::function::{Function, Input};
use crate::options::{Options, bare};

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

//! `#[cached_query]`, and the unmarked methods of a proxy.

mod background;
mod expand;
mod validate;

use syn::ext::IdentExt;

use crate::block::Block;
use crate::function::{Function, Input};
use crate::options::Options;

pub(crate) struct Query<'a> {
    pub(crate) function: &'a Function,
    /// Settled, and with the block's.
    pub(crate) options: Options,
    pub(crate) block: Option<&'a Block>,
    pub(crate) is_marked: bool,
}

impl Query<'_> {
    /// The arguments that are in the key.
    fn keyed_inputs(&self) -> impl Iterator<Item = &Input> {
        let is_skipped = |input: &Input| {
            self.options.skip.iter().any(|it| it.value.unraw() == input.ident.unraw())
        };
        self.function
            .inputs
            .iter()
            .filter(move |input| input.is_named && self.options.key.is_none() && !is_skipped(input))
    }
}

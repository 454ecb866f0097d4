//! Methods that `#[async_trait]` has already rewritten, to
//!
//! ```text
//! fn f<'async_trait>(&self, id: u64) -> Pin<Box<dyn Future<Output = R> + Send + 'async_trait>> {
//!     Box::pin(async move { let __self = self; let id = id; let __ret: R = { BODY }; __ret })
//! }
//! ```
//!
//! `BODY` is wrapped where it is, also when another attribute has put more around it.

use proc_macro2::{Group, Ident, TokenStream};
use quote::{ToTokens, quote};
use syn::visit_mut::{self, VisitMut};
use syn::{Block, Error, Expr, Local, Pat, Result, Signature, Stmt, Type};

use super::inputs::{self, Inputs};

/// The `R`, if this is such a method.
pub(super) fn output(sig: &Signature) -> Option<&Type> {
    sig.generics.lifetimes().find(|it| it.lifetime.ident == "async_trait")?;
    super::returned::boxed_output(sig)
}

/// The statements around the body with `placeholder` in its place, the body, and the inputs.
pub(super) fn open(
    sig: &mut Signature,
    braces: &Group,
    placeholder: &Ident,
) -> Result<(TokenStream, TokenStream, Inputs)> {
    let mut block: Block = syn::parse2(braces.to_token_stream())?;
    let mut opener = Opener { sig, placeholder, opened: None };
    opener.visit_block_mut(&mut block);
    let Some((body, inputs)) = opener.opened else {
        let message = "the body of this `#[async_trait]` method cannot be found; put this attribute above the method's other attributes";
        return Err(Error::new(sig.ident.span(), message));
    };
    let statements = block.stmts;
    Ok((quote!(#(#statements)*), body, inputs))
}

struct Opener<'a> {
    sig: &'a mut Signature,
    placeholder: &'a Ident,
    opened: Option<(TokenStream, Inputs)>,
}

impl VisitMut for Opener<'_> {
    fn visit_block_mut(&mut self, block: &mut Block) {
        if self.opened.is_some() {
            return;
        }
        let mut lets: Vec<_> = block
            .stmts
            .iter_mut()
            .filter_map(|it| if let Stmt::Local(it) = it { Some(it) } else { None })
            .collect();
        if let Some((last, rebindings)) = lets.split_last_mut()
            && let Some(body) = body_in(last)
        {
            let placeholder = self.placeholder;
            let body = std::mem::replace(body, Expr::Verbatim(quote!({ #placeholder })));
            self.opened = Some((body.into_token_stream(), inputs::of(self.sig, rebindings)));
        } else {
            visit_mut::visit_block_mut(self, block);
        }
    }
}

/// Of `let __ret: R = { .. }`, or of `let _: () = { .. }` in a method that returns nothing.
fn body_in(local: &mut Local) -> Option<&mut Expr> {
    let Pat::Type(typed) = &local.pat else { return None };
    let is_result = match &*typed.pat {
        Pat::Ident(name) => name.ident == "__ret",
        other => matches!(other, Pat::Wild(_)) && crate::types::is_unit(&typed.ty),
    };
    local.init.as_mut().filter(|_| is_result).map(|init| &mut *init.expr)
}

//! The values that a function's parameters bind.

use proc_macro2::Ident;
use quote::{ToTokens, format_ident};
use syn::spanned::Spanned;
use syn::visit_mut::{self, VisitMut};
use syn::{
    Attribute, FnArg, Local, Pat, PatIdent, Receiver, ReceiverKind, Signature, Token, Type,
    parse_quote,
};

use crate::tokens::{find_ident, generated};
use crate::types;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Passing {
    Value,
    Borrow,
    OptionalBorrow,
}

/// One binding. A pattern stays in the signature, and has an input for each name in it.
#[derive(Clone)]
pub(crate) struct Input {
    pub(crate) ident: Ident,
    /// Moved from the signature to where the body binds the name again.
    pub(crate) mutability: Option<Token![mut]>,
    pub(crate) lints: Vec<Attribute>,
    /// Its own type if that is written, and else that of its parameter.
    pub(crate) ty: Type,
    pub(crate) passing: Passing,
    /// `false` for `_`, which is passed along only to be dropped in its turn.
    pub(crate) is_named: bool,
}

impl Input {
    fn new(ident: Ident, mutability: Option<Token![mut]>, ty: &Type, is_own_type: bool) -> Self {
        let passing = if is_own_type && types::as_borrow(ty).is_some() {
            Passing::Borrow
        } else if is_own_type && types::as_optional_borrow(ty).is_some() {
            Passing::OptionalBorrow
        } else {
            Passing::Value
        };
        Self { ident, mutability, lints: Vec::new(), ty: ty.clone(), passing, is_named: true }
    }
}

/// The receiver, and the others.
pub(super) type Inputs = (Option<Input>, Vec<Input>);

/// `rebindings` are the `let`s into which `#[async_trait]` has
/// moved some of the patterns.
pub(super) fn of(sig: &mut Signature, rebindings: &mut [&mut Local]) -> Inputs {
    let (mut receiver, mut inputs) = (None, Vec::<Input>::new());
    for (position, parameter) in sig.inputs.iter_mut().enumerate() {
        match parameter {
            FnArg::Receiver(written) => {
                let (own, ty) = (Ident::from(written.self_token), receiver_type(written));
                let mut renamed = Vec::new();
                if let Some(pattern) = rebinding(rebindings, &own) {
                    collect(pattern, &ty, &mut renamed);
                }
                receiver = renamed.pop().or(Some(Input::new(own, written.mutability, &ty, true)));
            }
            FnArg::Typed(parameter) => {
                let known = inputs.len();
                let name = if let Pat::Ident(name) = &*parameter.pat {
                    Some(name.ident.clone())
                } else {
                    None
                };
                let moved = name.and_then(|name| rebinding(rebindings, &name));
                // What stays in the signature is dropped after all that the body takes. For a `_`,
                // that is its turn only if nothing that has a destructor comes before it.
                let follows_a_value =
                    receiver.iter().chain(&inputs).any(|it| it.passing == Passing::Value);
                if matches!(*parameter.pat, Pat::Wild(_))
                    && follows_a_value
                    && types::as_borrow(&parameter.ty).is_none()
                {
                    let name =
                        format_ident!("__arg{position}", span = generated(parameter.pat.span()));
                    *parameter.pat = parse_quote!(#name);
                }
                collect(moved.unwrap_or(&mut parameter.pat), &parameter.ty, &mut inputs);

                let lints = parameter.attrs.clone();
                parameter.attrs.retain(|attr| !attr.path().is_ident("expect"));
                for input in &mut inputs[known..] {
                    input.lints.clone_from(&lints);
                    input.is_named = input.ident != format!("__arg{position}");
                }
            }
        }
    }
    (receiver, inputs)
}

pub(super) fn receiver_type(receiver: &Receiver) -> Type {
    let own = Ident::new("Self", receiver.self_token.span);
    match &receiver.kind {
        ReceiverKind::Reference(and, lifetime, mutability) => {
            parse_quote!(#and #lifetime #mutability #own)
        }
        ReceiverKind::Typed(_, ty) => (**ty).clone(),
        _ => parse_quote!(#own),
    }
}

fn rebinding<'a>(rebindings: &'a mut [&mut Local], name: &Ident) -> Option<&'a mut Pat> {
    let takes_it = |local: &Local| {
        local.init.as_ref().is_some_and(|init| {
            find_ident(init.expr.to_token_stream(), &name.to_string()).is_some()
        })
    };
    rebindings.iter_mut().find(|local| takes_it(local)).map(|local| &mut local.pat)
}

fn collect(pattern: &mut Pat, ty: &Type, inputs: &mut Vec<Input>) {
    struct Bindings<'a>(&'a Type, &'a mut Vec<Input>);
    impl VisitMut for Bindings<'_> {
        fn visit_pat_ident_mut(&mut self, binding: &mut PatIdent) {
            let mutability = binding.mutability.take_if(|_| binding.by_ref.is_none());
            self.1.push(Input::new(binding.ident.clone(), mutability, self.0, false));
            visit_mut::visit_pat_ident_mut(self, binding);
        }
    }

    match (pattern, types::bare(ty)) {
        (Pat::Ident(PatIdent { by_ref: None, subpat: None, ident, mutability, .. }), _) => {
            inputs.push(Input::new(ident.clone(), mutability.take(), ty, true));
        }
        (Pat::Tuple(pattern), Type::Tuple(ty)) if pattern.elems.len() == ty.elems.len() => {
            pattern
                .elems
                .iter_mut()
                .zip(&ty.elems)
                .for_each(|(pattern, ty)| collect(pattern, ty, inputs));
        }
        (Pat::Reference(pattern), Type::Reference(ty)) => {
            collect(&mut pattern.pat, &ty.elem, inputs);
        }
        (pattern, _) => Bindings(ty, inputs).visit_pat_mut(pattern),
    }
}

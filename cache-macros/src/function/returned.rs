//! A plain `fn` that returns a future.

use quote::ToTokens;
use syn::spanned::Spanned;
use syn::{
    CapturedParam, Error, FnArg, GenericArgument, Result, ReturnType, Signature, Type,
    TypeImplTrait, TypeParamBound,
};

use crate::tokens::find_ident;
use crate::types::{self, arguments, last_segment, type_arguments};

/// The `T`, if one of these bounds is `Future<Output = T>`.
pub(super) fn output_in<'a>(
    bounds: impl IntoIterator<Item = &'a TypeParamBound>,
) -> Option<&'a Type> {
    bounds.into_iter().find_map(|bound| {
        let TypeParamBound::Trait(bound) = bound else { return None };
        let future = bound.path.segments.last().filter(|it| it.ident == "Future")?;
        let GenericArgument::AssocType(output) = arguments(future).next()? else { return None };
        Some(&output.ty)
    })
}

fn return_type(sig: &Signature) -> Option<&Type> {
    let ReturnType::Type(_, ty) = &sig.output else { return None };
    sig.asyncness.is_none().then(|| types::bare(ty))
}

fn opaque(sig: &Signature) -> Option<&TypeImplTrait> {
    if let Type::ImplTrait(opaque) = return_type(sig)? { Some(opaque) } else { None }
}

/// The `T` of `impl Future<Output = T>`.
pub(super) fn impl_output(sig: &Signature) -> Option<&Type> {
    output_in(&opaque(sig)?.bounds)
}

/// The `T` of `Pin<Box<dyn Future<Output = T>>>`.
pub(super) fn boxed_output(sig: &Signature) -> Option<&Type> {
    let boxed = type_arguments(last_segment(return_type(sig)?)?).next()?;
    let Type::TraitObject(future) = type_arguments(last_segment(boxed)?).next()? else {
        return None;
    };
    output_in(&future.bounds)
}

/// Whether it returns a future that cannot be wrapped, as far as the type's name tells.
pub(super) fn is_other_future(sig: &Signature) -> bool {
    let name = return_type(sig).and_then(last_segment).map(|it| it.ident.to_string());
    let into_future = opaque(sig).and_then(|it| find_ident(it.to_token_stream(), "IntoFuture"));
    boxed_output(sig).is_some()
        || into_future.is_some()
        || name.is_some_and(|name| name.ends_with("Future") || name.ends_with("Fut"))
}

/// Refuses an `impl Future` whose bounds do not let it keep every input until it is polled.
pub(super) fn check_may_borrow(sig: &Signature, attribute: &str) -> Result<()> {
    let has_elided_borrow = |input: &FnArg| {
        let ty = match input {
            FnArg::Receiver(receiver) => &super::inputs::receiver_type(receiver),
            FnArg::Typed(input) => &*input.ty,
        };
        types::contents(ty).has_elided_lifetime
    };
    let elided = sig.inputs.iter().filter(|input| has_elided_borrow(input)).count();
    // `'_` stands for one borrow, and no other name can stand for one that is elided.
    let covered = |lifetime: &syn::Lifetime| usize::from(lifetime.ident == "_");
    let is_too_tight = |bound: &&TypeParamBound| match bound {
        TypeParamBound::Lifetime(lifetime) => {
            lifetime.ident == "static" || elided > covered(lifetime)
        }
        TypeParamBound::PreciseCapture(captured) => {
            let lifetimes = captured.params.iter().filter_map(|parameter| {
                if let CapturedParam::Lifetime(lifetime) = parameter {
                    Some(lifetime)
                } else {
                    None
                }
            });
            elided > lifetimes.map(covered).sum()
        }
        _ => false,
    };
    let Some(bound) = opaque(sig).and_then(|opaque| opaque.bounds.iter().find(is_too_tight)) else {
        return Ok(());
    };
    let message = format!(
        "under `#[{attribute}]` the future keeps every argument until it is polled, and this bound does not let it borrow them; write `async fn {}`, or remove the bound",
        sig.ident
    );
    Err(Error::new(bound.span(), message))
}

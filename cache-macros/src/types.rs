//! What can be told from how a type is written. Whether a value is a `Result` is not decided
//! here: the compiler does that, so that aliases work.

use proc_macro2::{Ident, Span};
use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::visit_mut::{self, VisitMut};
use syn::{
    GenericArgument, Generics, Lifetime, PathArguments, PathSegment, Type, TypeParamBound,
    TypePath, TypeReference, WherePredicate, parse_quote,
};

/// Without the parentheses, and the invisible ones that `macro_rules!` adds.
pub(crate) fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        _ => ty,
    }
}

pub(crate) fn last_segment(ty: &Type) -> Option<&PathSegment> {
    if let Type::Path(path) = bare(ty) { path.path.segments.last() } else { None }
}

pub(crate) fn arguments(segment: &PathSegment) -> impl Iterator<Item = &GenericArgument> {
    let arguments = if let PathArguments::AngleBracketed(it) = &segment.arguments {
        Some(&it.args)
    } else {
        None
    };
    arguments.into_iter().flatten()
}

pub(crate) fn type_arguments(segment: &PathSegment) -> impl Iterator<Item = &Type> {
    arguments(segment).filter_map(|argument| {
        if let GenericArgument::Type(ty) = argument { Some(ty) } else { None }
    })
}

pub(crate) fn named_result(ty: &Type) -> Option<&PathSegment> {
    last_segment(ty).filter(|segment| segment.ident.to_string().ends_with("Result"))
}

/// The part of a return type that is most likely the stored value.
pub(crate) fn value_of(output: &Type) -> &Type {
    named_result(output).and_then(|result| type_arguments(result).next()).unwrap_or(output)
}

/// A value that no `Clone` or `Arc` could make cacheable.
#[derive(PartialEq)]
pub(crate) enum SingleUse {
    Response,
    Stream,
}

/// What the value of `output` seems to be. It only chooses the advice, should it not be `Clone`.
pub(crate) fn single_use(output: &Type) -> Option<SingleUse> {
    #[derive(Default)]
    struct Names(Vec<String>);
    impl Visit<'_> for Names {
        fn visit_ident(&mut self, name: &Ident) {
            self.0.push(name.to_string());
        }
    }
    let mut names = Names::default();
    names.visit_type(value_of(output));
    if names.0.iter().any(|name| name.ends_with("Stream") || name == "Streaming") {
        Some(SingleUse::Stream)
    } else {
        names
            .0
            .iter()
            .any(|it| it == "Response" || it == "IntoResponse")
            .then_some(SingleUse::Response)
    }
}

pub(crate) fn is_unit(ty: &Type) -> bool {
    matches!(bare(ty), Type::Tuple(tuple) if tuple.elems.is_empty())
}

/// A reference that may end before `'static`.
pub(crate) fn as_borrow(ty: &Type) -> Option<&TypeReference> {
    let Type::Reference(reference) = bare(ty) else { return None };
    reference
        .lifetime
        .as_ref()
        .is_none_or(|lifetime| lifetime.ident != "static")
        .then_some(reference)
}

pub(crate) fn as_optional_borrow(ty: &Type) -> Option<&TypeReference> {
    as_borrow(type_arguments(last_segment(ty).filter(|segment| segment.ident == "Option")?).next()?)
}

/// What is written inside a type.
#[derive(Default)]
pub(crate) struct Contents {
    /// The first borrow that may end before `'static`.
    pub(crate) borrow: Option<Span>,
    pub(crate) mutable_borrow: Option<Span>,
    pub(crate) has_elided_lifetime: bool,
    pub(crate) has_impl_trait: bool,
    /// The first segment of each path, which is where a type parameter would be, and whether more
    /// follow it.
    heads: Vec<(Ident, bool)>,
}

impl Contents {
    /// Whether a path in it begins with `name`.
    pub(crate) fn names<N: ?Sized>(&self, name: &N) -> bool
    where
        Ident: PartialEq<N>,
    {
        self.heads.iter().any(|(head, _)| head == name)
    }
}

/// The bounds of an `impl Trait`, a `dyn Trait` or one of the type parameters in `generics`.
pub(crate) fn bounds_of<'a>(
    ty: &'a Type,
    generics: &'a Generics,
) -> Option<Vec<&'a TypeParamBound>> {
    match bare(ty) {
        Type::ImplTrait(it) => Some(it.bounds.iter().collect()),
        Type::TraitObject(it) => Some(it.bounds.iter().collect()),
        Type::Path(it) => parameter_bounds(it.path.get_ident()?, generics),
        _ => None,
    }
}

/// `None` unless `name` is a type parameter in `generics`.
pub(crate) fn parameter_bounds<'a>(
    name: &Ident,
    generics: &'a Generics,
) -> Option<Vec<&'a TypeParamBound>> {
    let parameter = generics.type_params().find(|it| it.ident == *name)?;
    let predicates = generics.where_clause.iter().flat_map(|clause| &clause.predicates);
    let more = predicates.filter_map(|predicate| match predicate {
        WherePredicate::Type(it)
            if last_segment(&it.bounded_ty).is_some_and(|it| it.ident == *name) =>
        {
            Some(&it.bounds)
        }
        _ => None,
    });
    Some(more.flatten().chain(&parameter.bounds).collect())
}

pub(crate) fn is_static(bound: &TypeParamBound) -> bool {
    matches!(bound, TypeParamBound::Lifetime(it) if it.ident == "static")
}

pub(crate) fn contents(ty: &Type) -> Contents {
    let mut contents = Contents::default();
    contents.visit_type(ty);
    contents
}

impl Visit<'_> for Contents {
    fn visit_type(&mut self, ty: &Type) {
        match ty {
            Type::Reference(reference) => {
                self.has_elided_lifetime |= reference.lifetime.is_none();
                self.borrow = self.borrow.or(as_borrow(ty).map(|_| reference.and_token.span));
                self.mutable_borrow =
                    self.mutable_borrow.or(reference.mutability.map(|_| ty.span()));
            }
            Type::ImplTrait(_) => self.has_impl_trait = true,
            Type::Path(path) => {
                self.heads.extend(
                    path.path
                        .segments
                        .first()
                        .map(|head| (head.ident.clone(), path.path.segments.len() > 1)),
                );
            }
            // The borrows in these end with each call of the function.
            Type::FnPtr(_) => return,
            _ => {}
        }
        visit::visit_type(self, ty);
    }

    fn visit_trait_bound(&mut self, _: &syn::TraitBound) {}

    fn visit_lifetime(&mut self, lifetime: &Lifetime) {
        self.has_elided_lifetime |= lifetime.ident == "_";
        if lifetime.ident != "static" && lifetime.ident != "async_trait" {
            self.borrow.get_or_insert(lifetime.ident.span());
        }
    }
}

/// Where the stored value visibly borrows.
pub(crate) fn borrow_in_value(output: &Type) -> Option<Span> {
    let value = value_of(output);
    match last_segment(value) {
        // An alias may need its lifetime for the error alone.
        Some(alias) if std::ptr::eq(value, output) && alias.ident != "Cow" => {
            type_arguments(alias).find_map(|argument| contents(argument).borrow)
        }
        _ => contents(value).borrow,
    }
}

/// Whether the error of `output`, if it has one, is surely `'static`. `may_borrow` knows which
/// names are type parameters without that bound.
pub(crate) fn error_is_static(output: &Type, may_borrow: impl Fn(&Ident, bool) -> bool) -> bool {
    let mut found = Contents::default();
    let value = value_of(output);
    if let Some(result) = named_result(output) {
        arguments(result)
            .filter(|argument| !matches!(argument, GenericArgument::Type(ty) if std::ptr::eq(ty, value)))
            .for_each(|argument| found.visit_generic_argument(argument));
    } else {
        found.visit_type(output);
        // A lone name is an alias, or else a type parameter that is the value, and so `'static`.
        if let Type::Path(TypePath { qself: None, path, .. }) = bare(output)
            && path.segments.len() == 1
            && !path.is_ident("Self")
        {
            found.heads.remove(0);
        }
    }
    found.borrow.is_none()
        && !found.has_impl_trait
        && !found
            .heads
            .iter()
            .any(|(head, has_member)| head == "Self" || may_borrow(head, *has_member))
}

/// The type as it can be written inside a body, where `impl Trait` has to be inferred.
pub(crate) fn nameable(ty: &Type) -> Type {
    struct Infer;
    impl VisitMut for Infer {
        fn visit_type_mut(&mut self, ty: &mut Type) {
            match ty {
                Type::ImplTrait(_) => *ty = parse_quote!(_),
                _ => visit_mut::visit_type_mut(self, ty),
            }
        }
    }
    let mut ty = ty.clone();
    Infer.visit_type_mut(&mut ty);
    ty
}

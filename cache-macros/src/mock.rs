//! Living with mockall's `#[automock]`, which copies the attributes of an `impl` and of its methods
//! onto all that it generates.

use proc_macro2::{Span, TokenStream, TokenTree};
use syn::{Attribute, Error};

pub(crate) fn is_automock(attr: &Attribute) -> bool {
    attr.path().segments.last().is_some_and(|it| it.ident == "automock")
}

fn has_ident(tokens: &TokenStream, matches: &impl Fn(&str) -> bool) -> bool {
    tokens.clone().into_iter().any(|token| match token {
        TokenTree::Ident(ident) => matches(&ident.to_string()),
        TokenTree::Group(group) => has_ident(&group.stream(), matches),
        _ => false,
    })
}

/// Whether `item` names the insides of a mock.
pub(crate) fn is_generated(item: &TokenStream) -> bool {
    let is_block = syn::parse2::<syn::Block>(item.clone()).is_ok();
    has_ident(item, &|name| {
        (is_block && name == "checkpoint")
            || name.starts_with("__mock_Mock")
            || name.starts_with("__mockall")
            || name == "CaseTreeExt"
            || (name.starts_with(char::is_uppercase) && name.ends_with("_expectations"))
    })
}

/// Whether `item` is one of those that make up a mock. All have `Mock` in their heads.
pub(crate) fn is_part_of_mock(item: &TokenStream) -> bool {
    let mut head: Vec<_> = item.clone().into_iter().collect();
    head.pop();
    let is_scaffolding = has_ident(item, &|name| ["checkpoint", "default", "fmt"].contains(&name))
        && !has_ident(item, &|name| name == "async");
    has_ident(&head.into_iter().collect(), &|name| name.contains("Mock"))
        && (is_generated(item) || is_scaffolding)
}

/// The attributes of a method and of a trait's `impl` land on fields too, where the compiler refuses
/// them before they can run.
pub(crate) fn error(at: Span, attribute: &str) -> Error {
    let message = format!(
        "`#[automock]` copies `#[{attribute}]` onto its mock, where it cannot work; write `#[cfg_attr(not(test), {attribute}(..))]`, or put `#[automock]` on the trait"
    );
    Error::new(at, message)
}

//! What a `#[cache_proxy]` block tells each of its methods, through a hidden attribute.
//!
//! The proxy leaves the markers on its methods and lets them expand themselves. Stripping them
//! would make their imports unused, and could not see through `cfg_attr` or a renamed import.

use std::time::Duration;

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote};
use syn::parse::{Parse, ParseStream};
use syn::{Attribute, Expr, LitBool, LitStr, Result, Token, Type, bracketed, parse_quote};

use crate::options::{self, Given, Options, Time};

#[derive(Clone)]
pub(crate) struct Block {
    /// The proxy has reported an error, so its methods are left as they are.
    pub(crate) is_broken: bool,
    pub(crate) is_excluded: bool,
    /// Unique in the crate.
    pub(crate) id: LitStr,
    pub(crate) type_name: LitStr,
    pub(crate) options: TokenStream,
    /// Those that its methods name for themselves.
    pub(crate) prefixes: Vec<Expr>,
    pub(crate) type_parameters: Vec<Ident>,
    /// The return type of a method that is sure to have errors, if there is one.
    pub(crate) a_result: Vec<Type>,
}

impl Block {
    /// The block's options, with its own defaults for `ttl` and `prefix`.
    pub(crate) fn defaults(&self) -> Result<Options> {
        fn given<T>(name: &str, value: T) -> Given<T> {
            Given { name: Ident::new(name, Span::call_site()), value, inherited: false }
        }
        let mut options = options::Attribute::Proxy.parse(self.options.clone())?;
        let type_name = &self.type_name;
        options.ttl.get_or_insert_with(|| given("ttl", Some(Time::Fixed(Duration::from_mins(1)))));
        options.prefix.get_or_insert_with(|| given("prefix", parse_quote!(#type_name)));
        Ok(options)
    }

    /// Removes the hidden attribute from a method's, if it has one.
    pub(crate) fn take_from(attrs: &mut Vec<Attribute>) -> Option<Self> {
        let is_ours = |attr: &Attribute| {
            attr.path()
                .segments
                .iter()
                .rev()
                .map(|it| it.ident.to_string())
                .take(2)
                .eq(["proxied", "__private"])
        };
        attrs.remove(attrs.iter().position(is_ours)?).parse_args().ok()
    }
}

impl ToTokens for Block {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        let Self {
            is_broken,
            is_excluded,
            id,
            type_name,
            options,
            prefixes,
            type_parameters,
            a_result,
        } = self;
        tokens.extend(quote! {
            #is_broken #is_excluded #id #type_name [#(#prefixes),*] [#(#type_parameters),*] [#(#a_result),*] #options
        });
    }
}

impl Parse for Block {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        fn list<T: Parse>(input: ParseStream<'_>) -> Result<Vec<T>> {
            let inside;
            bracketed!(inside in input);
            Ok(inside.parse_terminated(T::parse, Token![,])?.into_iter().collect())
        }
        Ok(Self {
            is_broken: input.parse::<LitBool>()?.value,
            is_excluded: input.parse::<LitBool>()?.value,
            id: input.parse()?,
            type_name: input.parse()?,
            prefixes: list(input)?,
            type_parameters: list(input)?,
            a_result: list(input)?,
            options: input.parse()?,
        })
    }
}

//! `#[cache_proxy]`: checks the block, and tells each async method about it.

use proc_macro2::{Delimiter, Group, Ident, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::{Attribute, Error, Expr, ImplItem, ItemImpl, LitStr, Result, parse_quote};

use crate::block::Block;
use crate::function::{Function, Item};
use crate::marker::is_marker;
use crate::options::Options;
use crate::tokens::{find_ident, suggestion};
use crate::{mock, types};

/// An `impl` whose methods' bodies are left as tokens.
struct Impl {
    /// All before the braces.
    head: TokenStream,
    /// The same, parsed.
    empty: ItemImpl,
    braces: Span,
    members: Vec<Member>,
}

enum Member {
    /// An async method, a plain `fn` that returns a future, or one that is marked `sync`.
    Method(Box<Item>),
    Other(TokenStream),
}

impl Impl {
    fn parse(tokens: TokenStream) -> Option<Self> {
        let mut tokens: Vec<_> = tokens.into_iter().collect();
        let TokenTree::Group(braces) = tokens.pop()? else { return None };
        let head = TokenStream::from_iter(tokens);
        let members = |input: ParseStream<'_>| {
            let inner_attrs = input.call(Attribute::parse_inner)?;
            let mut members = vec![Member::Other(quote!(#(#inner_attrs)*))];
            while !input.is_empty() {
                members.push(match input.fork().parse::<Item>() {
                    Ok(method)
                        if method.is_async()
                            || method.returns_future()
                            || sync_option(&method).is_some() =>
                    {
                        Member::Method(input.parse()?)
                    }
                    Ok(_) => Member::Other(input.parse::<Item>()?.into_token_stream()),
                    Err(_) => Member::Other(input.parse::<ImplItem>()?.into_token_stream()),
                });
            }
            Ok(members)
        };
        let (empty, members) =
            (syn::parse2(quote!(#head {})).ok()?, members.parse2(braces.stream()).ok()?);
        Some(Self { head, empty, braces: braces.span(), members })
    }

    fn methods(&self) -> impl Iterator<Item = &Item> {
        self.members.iter().filter_map(|member| {
            if let Member::Method(method) = member { Some(&**method) } else { None }
        })
    }

    fn edit_methods(self, mut edit: impl FnMut(&mut Item)) -> TokenStream {
        let members = self.members.into_iter().map(|member| match member {
            Member::Method(mut method) => {
                edit(&mut method);
                method.into_token_stream()
            }
            Member::Other(tokens) => tokens,
        });
        let mut braces = Group::new(Delimiter::Brace, members.collect());
        braces.set_span(self.braces);
        let head = self.head;
        quote!(#head #braces)
    }

    /// Puts the proxy below `#[automock]`, so that the mock is made from methods without attributes.
    fn after_automock(mut self, runtime: &TokenStream, options: &TokenStream) -> TokenStream {
        let marker = self.methods().flat_map(|method| &method.attrs).find(|attr| is_marker(attr));
        let marker = marker.and_then(|attr| attr.path().segments.last()).map(|it| &it.ident);
        let error = match marker {
            _ if self.empty.trait_.is_some() => Some(mock::error(Span::call_site(), "cache_proxy")),
            marker => marker.map(|name| mock::error(name.span(), &name.to_string())),
        };
        if let Some(error) = error.map(Error::into_compile_error) {
            let item = self.edit_methods(|method| method.attrs.retain(|attr| !is_marker(attr)));
            return quote!(#error #item);
        }
        let position = self.empty.attrs.iter().rposition(mock::is_automock).map_or(0, |it| it + 1);
        self.empty.attrs.insert(position, parse_quote!(#[#runtime::cache_proxy(#options)]));
        let mut head: Vec<_> = self.empty.to_token_stream().into_iter().collect();
        head.pop();
        self.head = head.into_iter().collect();
        self.edit_methods(|_| {})
    }

    fn block(&self, options: TokenStream, place: &str) -> Block {
        let self_type = self.empty.self_ty.to_token_stream().to_string();
        let type_name = types::last_segment(&self.empty.self_ty)
            .map_or(self_type.clone(), |it| it.ident.unraw().to_string());
        let prefixes = self.methods().flat_map(|method| {
            let cfgs: Vec<_> = cfgs(method).collect();
            let prefixes =
                method.attrs.iter().flat_map(|attr| prefixes_in(attr.meta.to_token_stream()));
            prefixes.map(move |prefix| parse_quote!(#(#cfgs)* #prefix))
        });
        let is_plain_result = |output: &syn::Type| {
            types::named_result(output).is_some()
                && types::contents(output).borrow.is_none()
                && !types::contents(output).has_impl_trait
        };
        let others =
            self.methods().filter(|it| it.returns_impl_future() || sync_option(it).is_some());
        let outputs = self
            .methods()
            .filter(|it| it.is_async())
            .chain(others)
            .filter(|it| {
                it.sig.generics.type_params().next().is_none() && cfgs(it).next().is_none()
            })
            .map(Item::output);
        Block {
            is_broken: false,
            is_excluded: false,
            id: LitStr::new(&format!(" {self_type} {place}"), Span::call_site()),
            type_name: LitStr::new(&type_name, Span::call_site()),
            options,
            prefixes: prefixes.collect(),
            type_parameters: self.empty.generics.type_params().map(|it| it.ident.clone()).collect(),
            a_result: outputs.filter(is_plain_result).take(1).collect(),
        }
    }

    fn validate(&self, options: &Options) -> Result<()> {
        if self.methods().next().is_none() {
            let message = "`#[cache_proxy]` caches async methods, and this block has none; make one `async`, or remove the attribute";
            return Err(Error::new(Span::call_site(), message));
        }
        options.clone().settle()?;

        let methods: Vec<_> = self.methods().map(|it| it.sig.ident.unraw().to_string()).collect();
        if let Some(name) =
            options.exclude.iter().find(|name| !methods.contains(&name.unraw().to_string()))
        {
            let fix = suggestion(&name.to_string(), &methods, "async methods");
            return Err(Error::new(
                name.span(),
                format!("this block has no async method `{name}` to exclude; {fix}"),
            ));
        }

        let functions = self.methods().filter_map(|method| {
            Function::new(method.clone(), "", sync_option(method).as_ref()).ok()
        });
        let mut arguments: Vec<_> = functions.flat_map(|function| function.input_names()).collect();
        let has_receiver = self.methods().any(|method| method.sig.receiver().is_some());
        arguments.extend(has_receiver.then(|| "self".into()));
        arguments.sort();
        arguments.dedup();
        if let Some(name) = options
            .skip
            .iter()
            .map(|it| &it.value)
            .find(|name| !arguments.contains(&name.unraw().to_string()))
        {
            let fix = suggestion(&name.to_string(), &arguments, "arguments");
            return Err(Error::new(
                name.span(),
                format!("no async method of this block has an argument `{name}` to skip; {fix}"),
            ));
        }
        Ok(())
    }
}

/// The word `sync` among the options of an attribute, which may be under `cfg_attr` or renamed.
fn sync_option(method: &Item) -> Option<Ident> {
    let lists = method.attrs.iter().filter_map(|attr| attr.meta.require_list().ok());
    let mut options =
        lists.filter(|list| !list.path.is_ident("cfg")).map(|list| list.tokens.clone());
    options
        .find_map(|tokens| find_ident(tokens, "sync"))
        .filter(|_| !method.is_async() && !method.returns_future())
}

fn cfgs(method: &Item) -> impl Iterator<Item = &Attribute> {
    method.attrs.iter().filter(|attr| attr.path().is_ident("cfg"))
}

/// The `prefix` of each read among these attributes. Any name but that of a write may be a read's,
/// under `cfg_attr` or a renamed import, and one prefix too many only costs misses.
fn prefixes_in(attribute: TokenStream) -> Vec<Expr> {
    let tokens: Vec<_> = attribute.into_iter().collect();
    let mut prefixes = Vec::new();
    for pair in tokens.windows(2) {
        let [TokenTree::Ident(name), TokenTree::Group(arguments)] = pair else { continue };
        if name == "cfg_attr" {
            prefixes.extend(prefixes_in(arguments.stream()));
        } else if name != "cache_invalidate" {
            let options = crate::options::Attribute::Query.parse(arguments.stream());
            prefixes
                .extend(options.ok().and_then(|options| options.prefix).map(|prefix| prefix.value));
        }
    }
    prefixes
}

pub(crate) fn expand(options: TokenStream, tokens: TokenStream, place: &str) -> TokenStream {
    if mock::is_part_of_mock(&tokens) {
        let is_mocked_trait = Impl::parse(tokens.clone())
            .is_some_and(|item| item.empty.trait_.is_some() && item.methods().next().is_some());
        let error = is_mocked_trait.then(|| mock::error(Span::call_site(), "cache_proxy"));
        let error = error.map(Error::into_compile_error);
        return quote!(#error #tokens);
    }
    let Some(item) = Impl::parse(tokens.clone()) else {
        let fix = match syn::parse2(tokens.clone()) {
            Ok(syn::Item::Fn(_)) => "for one function, write `#[cached_query]`",
            Ok(syn::Item::Trait(_)) => {
                "move it to an `impl` of this trait, or put `#[cached_query]` on the default methods"
            }
            // The compiler reports what it cannot parse.
            Err(_) => return tokens,
            Ok(_) => "move it to the `impl` that has the async methods",
        };
        let error = Error::new(
            Span::call_site(),
            format!("`#[cache_proxy]` goes on an `impl` block; {fix}"),
        )
        .into_compile_error();
        return quote!(#error #tokens);
    };
    let block = item.block(options, place);
    let parsed = block.defaults();
    let error = parsed
        .clone()
        .and_then(|options| item.validate(&options))
        .err()
        .map(Error::into_compile_error);
    let options = parsed.unwrap_or_default();
    let runtime = options.runtime();
    if item.empty.attrs.iter().any(mock::is_automock) {
        return item.after_automock(&runtime, &block.options);
    }
    let item = item.edit_methods(|method| {
        let is_excluded =
            options.exclude.iter().any(|name| name.unraw() == method.sig.ident.unraw());
        let block = Block { is_broken: error.is_some(), is_excluded, ..block.clone() };
        method.attrs.push(parse_quote!(#[#runtime::proxied(#block)]));
    });
    quote!(#error #item)
}

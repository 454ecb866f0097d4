//! Tags: format strings over a function's arguments, and `Display` expressions.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, Expr, LitStr, Member, Result};

use crate::function::Function;
use crate::options::{Options, string};
use crate::tokens::{generated, suggestion};

/// Statements that add `tags` to `__cache_plan`.
pub(crate) fn statements(tags: &[Expr], function: &Function) -> Result<TokenStream> {
    let statement = |tag: &Expr| {
        let value = match string(tag) {
            Some(format) => formatted(format, function)?,
            None => function.localize(tag),
        };
        Ok(quote_spanned!(generated(tag.span())=> __cache_plan.tag(&(#value));))
    };
    tags.iter().map(statement).collect()
}

/// Refuses a prefix that is written like a tag. Braces that name no argument are plain text.
pub(crate) fn check_prefix(options: &Options, function: &Function) -> Result<()> {
    let Some(prefix) = options.prefix.as_ref().and_then(|it| string(&it.value)) else {
        return Ok(());
    };
    let text = prefix.value();
    let mut names =
        text.split('{').skip(1).filter_map(|rest| Some(rest.split_once(['}', '.', ':'])?.0));
    let Some(name) = names.find(|&name| name == "self" || function.input(name).is_some()) else {
        return Ok(());
    };
    let message = format!(
        "a prefix is the same for every call, so `{name}` would not be filled in; write `tags = [{text:?}]`"
    );
    Err(Error::new(prefix.span(), message))
}

/// Passes each name as an argument. `format_args!` could capture it itself, but not through the
/// hygiene of another macro, not with fields, and not with an error that speaks of tags.
fn formatted(format: &LitStr, function: &Function) -> Result<TokenStream> {
    let text = format.value();
    let (mut rest, mut template, mut values) = (text.as_str(), String::new(), Vec::new());
    while let Some((before, after)) = rest.split_once('{') {
        template.extend([before, "{"]);
        if let Some(after) = after.strip_prefix('{') {
            template.push('{');
            rest = after;
            continue;
        }
        let Some(end) = after.find([':', '}']).filter(|_| after.contains('}')) else {
            return Err(Error::new(
                format.span(),
                "this tag has a `{` that is not closed; write `{{` for a brace itself",
            ));
        };
        values.push(value(after[..end].trim(), format, function)?);
        rest = &after[end..];
    }
    template.push_str(rest);
    let template = LitStr::new(&template, generated(format.span()));
    Ok(quote!(::core::format_args!(#template #(, #values)*)))
}

/// For `id`, `user.id`, `self.tenant` or `CONSTANT`.
fn value(placeholder: &str, format: &LitStr, function: &Function) -> Result<TokenStream> {
    let error = |message: String| Error::new(format.span(), message);
    let malformed = || {
        error(format!(
            r#"`{{{placeholder}}}` must name an argument or its field, as in "user:{{id}}"; other values go into the list as expressions"#
        ))
    };
    let mut path = placeholder.split('.');
    let name = path.next().unwrap_or_default().trim_start_matches("r#");
    let input = if name == "self" { function.receiver.as_ref() } else { function.input(name) };
    let mut root = match input {
        Some(input) => input.ident.clone(),
        None if name.starts_with(char::is_uppercase) => Ident::new(
            &syn::parse_str::<Ident>(name).map_err(|_| malformed())?.to_string(),
            format.span(),
        ),
        None if name.starts_with(|first: char| first.is_alphabetic() || first == '_') => {
            let fix = suggestion(name, &function.input_names(), "arguments");
            return Err(error(format!(
                "this tag names `{name}`, which is not an argument of `{}`; {fix}",
                function.item.sig.ident
            )));
        }
        None => return Err(malformed()),
    };
    root.set_span(root.span().located_at(format.span()));
    let mut value = root.into_token_stream();
    for field in path {
        let mut field: Member = syn::parse_str(field).map_err(|_| malformed())?;
        if let Member::Named(name) = &mut field {
            name.set_span(format.span());
        }
        value.extend(quote_spanned!(format.span()=> .#field));
    }
    Ok(value)
}

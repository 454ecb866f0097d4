//! Work on tokens, for code that need not parse: a half-typed body, or the inside of a macro.

use proc_macro2::{Delimiter, Group, Ident, Literal, Spacing, Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::ext::IdentExt;

/// The macros of `tracing` and `log`. What they are given does not reach a function's result.
const LOGGING: &[&str] = &["trace", "debug", "info", "warn", "error", "event", "log", "span"];

/// The usual macros that take a format string.
const FORMATTING: &[&str] = &[
    "format!",
    "println!",
    "eprintln!",
    "write!",
    "writeln!",
    "panic!",
    "anyhow!",
    "bail!",
    "trace!",
    "debug!",
    "info!",
    "warn!",
    "error!",
];

/// Like `quote!`, with locals that the user's code can neither see nor shadow.
macro_rules! code {
    ($($tokens:tt)*) => { quote::quote_spanned!(proc_macro2::Span::mixed_site()=> $($tokens)*) };
}
pub(crate) use code;

/// Shown at `at` in errors, but generated as far as hygiene and lints are concerned.
pub(crate) fn generated(at: Span) -> Span {
    Span::mixed_site().located_at(at)
}

/// The first identifier with this name, at any depth.
pub(crate) fn find_ident(tokens: TokenStream, name: &str) -> Option<Ident> {
    tokens.into_iter().find_map(|token| match token {
        TokenTree::Ident(ident) if ident == name => Some(ident),
        TokenTree::Group(group) => find_ident(group.stream(), name),
        _ => None,
    })
}

/// Whether `tokens` use the variable `name`, in a format string too.
pub(crate) fn uses_variable(tokens: TokenStream, name: &str) -> bool {
    let mut is_member = false;
    tokens.into_iter().any(|token| {
        let is_dot = matches!(&token, TokenTree::Punct(it) if it.as_char() == '.');
        // Two dots are a range.
        let follows_dot = is_member;
        is_member = is_dot && !follows_dot;
        match token {
            TokenTree::Ident(ident) => !follows_dot && ident.unraw() == name,
            TokenTree::Group(group) => uses_variable(group.stream(), name),
            TokenTree::Literal(literal) => {
                let text = literal.to_string();
                [format!("{{{name}}}"), format!("{{{name}:"), format!("{name}$")]
                    .iter()
                    .any(|it| text.contains(it))
            }
            TokenTree::Punct(_) => false,
        }
    })
}

fn regroup(group: &Group, stream: TokenStream) -> TokenTree {
    let mut changed = Group::new(group.delimiter(), stream);
    changed.set_span(group.span());
    changed.into()
}

/// Puts `replacement` wherever the identifier `name` is.
pub(crate) fn substitute(
    tokens: TokenStream,
    name: &str,
    replacement: &TokenStream,
) -> TokenStream {
    let replace = |token| match token {
        TokenTree::Ident(ident) if ident == name => replacement.clone(),
        TokenTree::Group(group) => {
            regroup(&group, substitute(group.stream(), name, replacement)).into()
        }
        token => token.into(),
    };
    tokens.into_iter().map(replace).collect()
}

/// Calls `rename` for each `self` that means the function's receiver, and puts its result there.
pub(crate) fn rename_self(
    tokens: TokenStream,
    rename: &mut dyn FnMut(&Ident) -> Ident,
) -> TokenStream {
    let mut tokens: Vec<_> = tokens.into_iter().collect();
    // A nested function has a `self` of its own, and in a `use` it is a module.
    let mut in_item = false;
    for position in 0..tokens.len() {
        let next = tokens.get(position + 1);
        let previous = position.checked_sub(1).map(|position| &tokens[position]);
        match &tokens[position] {
            TokenTree::Ident(ident) if ident == "fn" || ident == "use" => {
                in_item |= matches!(next, Some(TokenTree::Ident(_)))
                    || is_punct(next, ':', Spacing::Joint);
            }
            TokenTree::Punct(punct) if punct.as_char() == ';' => in_item = false,
            TokenTree::Group(group) if in_item => in_item = group.delimiter() != Delimiter::Brace,
            TokenTree::Group(group) if find_ident(group.stream(), "self").is_some() => {
                tokens[position] = regroup(group, rename_self(group.stream(), rename));
            }
            TokenTree::Ident(ident) if ident == "self" && !in_item => {
                let is_path = is_punct(next, ':', Spacing::Joint);
                // `, self = ..` names a field of a span, as `#[instrument]` writes it.
                let is_field =
                    is_punct(previous, ',', Spacing::Alone) && is_punct(next, '=', Spacing::Alone);
                if !is_path && !is_field {
                    tokens[position] = rename(ident).into();
                }
            }
            _ => {}
        }
    }
    tokens.into_iter().collect()
}

pub(crate) fn is_punct(token: Option<&TokenTree>, character: char, spacing: Spacing) -> bool {
    matches!(token, Some(TokenTree::Punct(punct)) if punct.as_char() == character && punct.spacing() == spacing)
}

/// The name of the macro whose arguments are the group that follows `before`.
pub(crate) fn macro_name(before: &[TokenTree]) -> Option<String> {
    let name = match before {
        [.., TokenTree::Ident(name), bang] if is_punct(Some(bang), '!', Spacing::Alone) => name,
        [.., TokenTree::Ident(name), _, TokenTree::Ident(_)] if name == "macro_rules" => name,
        _ => return None,
    };
    // A keyword, as in `if !(..)`, is no identifier.
    syn::parse2::<Ident>(TokenTree::from(name.clone()).into()).ok().map(|name| name.to_string())
}

pub(crate) fn is_logging(macro_name: &str) -> bool {
    LOGGING.contains(&macro_name.trim_end_matches("_span"))
}

/// The first `self` that means the function's receiver.
pub(crate) fn find_self(tokens: TokenStream) -> Option<Ident> {
    let mut found = None;
    rename_self(tokens, &mut |ident| found.get_or_insert_with(|| ident.clone()).clone());
    found
}

/// The first format string that captures `self`, unless a nested item may have one of its own.
pub(crate) fn find_captured_self(body: TokenStream) -> Option<Literal> {
    fn find(tokens: TokenStream, in_format: bool) -> Option<Literal> {
        let mut name = String::new();
        tokens.into_iter().find_map(|token| {
            let before = std::mem::take(&mut name);
            match token {
                TokenTree::Ident(ident) => name = ident.to_string(),
                TokenTree::Punct(punct) if punct.as_char() == '!' => name = before + "!",
                TokenTree::Group(group) => {
                    return find(group.stream(), FORMATTING.contains(&&*before));
                }
                TokenTree::Literal(literal) if in_format => {
                    let text = literal.to_string().replace("{{", "");
                    return (text.contains("{self}") || text.contains("{self:")).then_some(literal);
                }
                _ => {}
            }
            None
        })
    }
    find_ident(body.clone(), "fn").is_none().then(|| find(body, false))?
}

/// The candidate that `name` is most likely a slip for.
pub(crate) fn nearest<S: AsRef<str>>(
    name: &str,
    candidates: impl IntoIterator<Item = S>,
) -> Option<S> {
    let distance = |candidate: &S| {
        let candidate = candidate.as_ref();
        let extends = name.len().min(candidate.len()) > 2
            && (name.starts_with(candidate) || candidate.starts_with(name));
        let distance = strsim::damerau_levenshtein(name, candidate);
        (extends || distance <= name.len().div_ceil(3)).then_some(distance)
    };
    let ranked =
        candidates.into_iter().filter_map(|candidate| Some((distance(&candidate)?, candidate)));
    ranked.min_by_key(|(distance, _)| *distance).map(|(_, candidate)| candidate)
}

/// The end of a message about a `name` that is none of `known`, which are `what`.
pub(crate) fn suggestion(name: &str, known: &[String], what: &str) -> String {
    match nearest(name, known) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None if known.is_empty() => format!("there are no {what}, so remove it"),
        None => format!("the {what} are `{}`", known.join("`, `")),
    }
}

/// The first and the last token of what a warning points at.
#[derive(Clone, Copy)]
pub(crate) struct Place(pub(crate) Span, pub(crate) Span);

impl Place {
    pub(crate) fn of(tokens: impl ToTokens) -> Self {
        let mut spans = tokens.into_token_stream().into_iter().map(|token| token.span());
        let first = spans.next().unwrap_or_else(Span::call_site);
        Self(first, spans.last().unwrap_or(first))
    }
}

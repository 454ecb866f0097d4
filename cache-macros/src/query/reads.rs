//! Finding what a piece of code reads of `self`.

use proc_macro2::{Delimiter, Group, Ident, Spacing, TokenStream, TokenTree};
use quote::ToTokens;
use syn::parse::Parser;
use syn::spanned::Spanned;
use syn::{Index, Member, Pat};

use crate::tokens::{Place, is_logging, is_punct, macro_name, rename_self};

/// Stands for the receiver, which tells it from the `self` of a nested item.
const RECEIVER: &str = "__cache_receiver";

/// Macros that are known to evaluate what they are given, as do sqlx's with `_unchecked`.
const EVALUATING: &[&str] = &[
    "anyhow",
    "assert",
    "assert_eq",
    "assert_ne",
    "bail",
    "bson",
    "dbg",
    "doc",
    "select",
    "ensure",
    "eprintln",
    "format",
    "format_args",
    "join",
    "json",
    "matches",
    "named_params",
    "panic",
    "params",
    "print",
    "println",
    "query",
    "query_as",
    "query_file",
    "query_file_as",
    "query_file_scalar",
    "query_scalar",
    "try_join",
    "vec",
    "write",
    "writeln",
];

pub(super) struct Read {
    /// The fields after `self`. None if it is used whole, as by a method.
    pub(super) fields: Vec<TokenTree>,
    /// The method that is called on them.
    pub(super) method: Option<String>,
    /// Whether they follow a `&mut`.
    pub(super) is_lent: bool,
    pub(super) place: Place,
    pub(super) context: Context,
}

#[derive(Clone, Default)]
pub(super) struct Context {
    /// The `cfg`s that the code may be under.
    pub(super) cfgs: Vec<Group>,
    /// A copy of the code might not compile elsewhere, as an argument of an unknown macro.
    pub(super) is_opaque: bool,
}

impl Read {
    pub(super) fn new(fields: Vec<TokenTree>, place: Place, context: Context) -> Self {
        Self { fields, method: None, is_lent: false, place, context }
    }

    pub(super) fn path(&self) -> String {
        self.fields.iter().fold("self".into(), |path, field| format!("{path}.{field}"))
    }
}

/// Whether the last word of a path or a name is one of `words`, as `id` is in `self.tenant_id`.
pub(super) fn ends_in_one_of(path: &str, words: &[&str]) -> bool {
    path.rsplit(['.', '_']).next().is_some_and(|word| words.contains(&word))
}

/// `receiver` is the name that `self` goes by in `code`.
pub(super) fn find(code: TokenStream, receiver: &str) -> Vec<Read> {
    let mut finder = Finder { receiver, reads: Vec::new() };
    if receiver == "self" {
        finder.receiver = RECEIVER;
        finder.scan(
            rename_self(code, &mut |it| Ident::new(RECEIVER, it.span())),
            &Context::default(),
        );
    } else {
        finder.scan(code, &Context::default());
    }
    finder.reads
}

struct Finder<'a> {
    receiver: &'a str,
    reads: Vec<Read>,
}

impl Finder<'_> {
    fn scan(&mut self, code: TokenStream, outer: &Context) {
        let tokens: Vec<_> = code.into_iter().collect();
        let (mut outer, mut context) = (outer.clone(), outer.clone());
        for (position, token) in tokens.iter().enumerate() {
            let (before, after) = (&tokens[..position], &tokens[position + 1..]);
            if begins_statement(before, token) {
                context = outer.clone();
            }
            match token {
                TokenTree::Group(attribute) if ends_with(before, "#") => context.note(attribute),
                TokenTree::Group(attribute) if ends_with(before, "#!") => {
                    outer.note(attribute);
                    context.note(attribute);
                }
                TokenTree::Group(group)
                    if before.last().is_some_and(|it| it.to_string() == "unsafe") =>
                {
                    self.scan(group.stream(), &Context { is_opaque: true, ..context.clone() });
                }
                TokenTree::Group(group) => match macro_name(before) {
                    Some(name) if is_logging(&name) || name == "stringify" => {}
                    Some(name) if !EVALUATING.contains(&name.trim_end_matches("_unchecked")) => {
                        self.scan(group.stream(), &Context { is_opaque: true, ..context.clone() });
                    }
                    _ => self.scan(group.stream(), &context),
                },
                TokenTree::Ident(ident) if ident == self.receiver => {
                    let is_whole = after.first().is_some_and(|it| it.to_string() == ";");
                    if let Some((members, is_sure)) = destructured(before).filter(|_| is_whole) {
                        let is_opaque = context.is_opaque || !is_sure;
                        for member in members.iter().map(ToTokens::to_token_stream) {
                            let (place, context) =
                                (Place::of(&member), Context { is_opaque, ..context.clone() });
                            self.reads.push(Read::new(
                                member.into_iter().collect(),
                                place,
                                context,
                            ));
                        }
                    } else {
                        let fields = fields(after);
                        let place = Place(ident.span(), fields.last().unwrap_or(token).span());
                        let method = match &after[2 * fields.len()..] {
                            [dot, TokenTree::Ident(it), ..]
                                if is_punct(Some(dot), '.', Spacing::Alone) =>
                            {
                                Some(it.to_string())
                            }
                            _ => None,
                        };
                        let (read, is_lent) =
                            (Read::new(fields, place, context.clone()), lends(before));
                        self.reads.push(Read { method, is_lent, ..read });
                    }
                }
                _ => {}
            }
        }
    }
}

impl Context {
    fn note(&mut self, attribute: &Group) {
        let text = attribute.stream().to_string();
        if text.starts_with("cfg_attr") || text.contains("deprecated") {
            self.is_opaque = true;
        } else if text.starts_with("cfg") {
            self.cfgs.push(attribute.clone());
        }
    }
}

/// Whether `token` is surely past the reach of the attributes `before` it.
fn begins_statement(before: &[TokenTree], token: &TokenTree) -> bool {
    let follows_block =
        matches!(before.last(), Some(TokenTree::Group(it)) if it.delimiter() == Delimiter::Brace);
    let may_begin = match token {
        TokenTree::Ident(word) => !["as", "else", "if", "in"].iter().any(|it| word == it),
        other => is_punct(Some(other), '#', Spacing::Alone),
    };
    ends_with(before, ";") || (follows_block && may_begin)
}

fn ends_with(tokens: &[TokenTree], puncts: &str) -> bool {
    let last = tokens
        .iter()
        .rev()
        .map(|it| if let TokenTree::Punct(it) = it { it.as_char() } else { ' ' });
    last.take(puncts.len()).eq(puncts.chars().rev())
}

/// Whether `tokens` end in `&mut`, and perhaps some `*`.
fn lends(tokens: &[TokenTree]) -> bool {
    let words = tokens.iter().rev().map(ToString::to_string);
    words.skip_while(|it| it == "*").take(2).eq(["mut", "&"])
}

/// The fields at the start of `tokens`, as `a` and `0` in `.a.0.method()`.
fn fields(mut tokens: &[TokenTree]) -> Vec<TokenTree> {
    let mut fields = Vec::new();
    while let [dot, field @ (TokenTree::Ident(_) | TokenTree::Literal(_)), rest @ ..] = tokens
        && is_punct(Some(dot), '.', Spacing::Alone)
    {
        let is_call = is_punct(rest.first(), ':', Spacing::Joint)
            || matches!(rest.first(), Some(TokenTree::Group(it)) if it.delimiter() == Delimiter::Parenthesis);
        if is_call || field.to_string() == "await" {
            break;
        }
        fields.push(field.clone());
        tokens = rest;
    }
    fields
}

/// The fields that are bound, if `tokens` end in `let Name { .. } =` or `let Name(..) =`, and perhaps `&`
/// or `*`. And whether they are sure to be fields: a name other than `Self` may be a variant's.
fn destructured(tokens: &[TokenTree]) -> Option<(Vec<Member>, bool)> {
    let tokens =
        &tokens[..tokens.len() - usize::from(ends_with(tokens, "*") || ends_with(tokens, "&"))];
    let [.., TokenTree::Ident(keyword), name, braces, _] = tokens else { return None };
    if keyword != "let" || !ends_with(tokens, "=") {
        return None;
    }
    Some((bound_by(name, braces)?, name.to_string() == "Self"))
}

fn bound_by(name: &TokenTree, braces: &TokenTree) -> Option<Vec<Member>> {
    let pattern = Pat::parse_single.parse2([name.clone(), braces.clone()].into_iter().collect());
    let pattern = match pattern.ok()? {
        Pat::Struct(pattern) => pattern,
        Pat::TupleStruct(pattern) => {
            let known = pattern.elems.iter().take_while(|it| !matches!(it, Pat::Rest(_))).zip(0..);
            let bound = known.filter(|(it, _)| !matches!(it, Pat::Wild(_)));
            return Some(
                bound
                    .map(|(it, index)| Member::Unnamed(Index { index, span: it.span() }))
                    .collect(),
            );
        }
        _ => return None,
    };
    let bound = pattern
        .fields
        .into_iter()
        .filter(|it| it.attrs.is_empty() && !matches!(*it.pat, Pat::Wild(_)));
    Some(bound.map(|field| field.member).collect())
}

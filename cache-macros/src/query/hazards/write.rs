//! Signs that an unmarked method of a proxy is a write. They are less sure than those for which it
//! is refused.

use proc_macro2::{Delimiter, Group, Spacing, TokenStream, TokenTree};
use syn::Lit;
use syn::ext::IdentExt;

use super::{Place, Warning, sql};
use crate::function::Function;
use crate::query::validate::WRITING_VERBS;
use crate::tokens::{is_logging, is_punct, macro_name};

/// Verbs beside [`WRITING_VERBS`] that make a name a write's, where they begin it or one of its halves.
const VERBS: &[&str] = &[
    "accept",
    "activate",
    "allocate",
    "append",
    "approve",
    "assign",
    "attach",
    "ban",
    "bump",
    "cancel",
    "change",
    "claim",
    "clear",
    "confirm",
    "consume",
    "deactivate",
    "decr",
    "decrement",
    "dequeue",
    "destroy",
    "detach",
    "disable",
    "edit",
    "enable",
    "enqueue",
    "ensure",
    "expire",
    "favorite",
    "follow",
    "grant",
    "incr",
    "increment",
    "invite",
    "lock",
    "mark",
    "modify",
    "patch",
    "persist",
    "pop",
    "prune",
    "publish",
    "purge",
    "push",
    "put",
    "record",
    "redeem",
    "register",
    "reject",
    "rename",
    "renew",
    "replace",
    "reserve",
    "reset",
    "restore",
    "revoke",
    "rotate",
    "send",
    "store",
    "submit",
    "subscribe",
    "toggle",
    "touch",
    "transfer",
    "unassign",
    "unban",
    "unfavorite",
    "unfollow",
    "unlock",
    "unregister",
    "unsubscribe",
    "withdraw",
    "write",
];
/// Those of [`VERBS`] that are nouns too, as in `store(id)` and `claim_by_id`.
const ALSO_NOUNS: &[&str] = &[
    "ban", "claim", "favorite", "follow", "grant", "invite", "lock", "mark", "patch", "record",
    "store", "transfer",
];
/// Those of [`ALSO_NOUNS`] that are verbs where they stand alone.
const MOSTLY_VERBS: &[&str] = &["claim", "follow", "favorite", "lock", "mark"];
/// Verbs that a read calls too, on its clients and locks.
const OF_PLUMBING: &[&str] = &["accept", "ensure", "lock", "send", "set", "subscribe", "write"];
/// Words that may come before a write's verb.
const ADVERBS: &[&str] = &["try", "bulk", "batch", "soft", "hard", "force", "do"];
/// A second or a last word that makes the first a noun, as in `claim_by_id` and `follow_counts`.
const AFTER_A_NOUN: &[&str] = &[
    "by", "of", "status", "count", "counts", "exists", "history", "list", "stats", "details",
    "info",
];
/// Calls of sqlx, diesel, sea-orm and the usual document and object stores that write or lock.
const CALLS: &[&str] = &[
    "execute",
    "execute_many",
    "execute_batch",
    "execute_unprepared",
    "batch_execute",
    "commit",
    "for_update",
    "for_share",
    "lock_exclusive",
    "insert_into",
    "insert_or_ignore_into",
    "replace_into",
    "insert_one",
    "insert_many",
    "update_one",
    "update_many",
    "delete_one",
    "delete_many",
    "delete_by_id",
    "replace_one",
    "exec_with_returning",
    "put_item",
    "update_item",
    "delete_item",
    "put_object",
    "delete_object",
];

pub(super) fn warning(function: &Function) -> Option<Warning> {
    let name = &function.item.sig.ident;
    let reason = sign_in(function.body.clone()).or_else(|| {
        let verb = verb_in(&name.unraw().to_string(), is_verb)?;
        Some(format!("its name says `{verb}`"))
    })?;
    let message = format!(
        "`{name}` looks like a write, because {reason}, and `#[cache_proxy]` caches it, so a second call would do nothing\n\
         help: mark it `#[cache_invalidate]` to drop this block's entries when it runs\n\
         help: or add `exclude({name})` to `#[cache_proxy]` to leave it alone\n\
         help: or mark it `#[cached_query]` if it really is a read"
    );
    Some(Warning { name: "cached_write", place: Place::of(name), message, probe: None })
}

fn is_verb(word: &str) -> bool {
    WRITING_VERBS.contains(&word) || VERBS.contains(&word)
}

fn verb_in(name: &str, is_verb: impl Fn(&str) -> bool) -> Option<String> {
    let words: Vec<_> = name
        .split('_')
        .filter(|word| !word.is_empty())
        .skip_while(|it| ADVERBS.contains(it))
        .collect();
    let is_noun = match words[..] {
        [first, ..] if !ALSO_NOUNS.contains(&first) => false,
        [only] => !MOSTLY_VERBS.contains(&only),
        ["mark", second, ..] => AFTER_A_NOUN.contains(&second),
        [_, second, ..] => {
            [Some(&second), words.last()].into_iter().flatten().any(|it| AFTER_A_NOUN.contains(it))
        }
        [] => true,
    };
    let first = words.first().filter(|first| is_verb(first) && !is_noun);
    // In `find_by_sku_and_store`, the last word is a column.
    let is_column =
        |word| words.contains(&"by") && ALSO_NOUNS.contains(&word) && !MOSTLY_VERBS.contains(&word);
    let joined = words
        .windows(2)
        .find(|pair| ["or", "and"].contains(&pair[0]) && is_verb(pair[1]) && !is_column(pair[1]));
    first.map(ToString::to_string).or(joined.map(|pair| pair.join("_")))
}

fn sign_in(code: TokenStream) -> Option<String> {
    let tokens: Vec<_> = code.into_iter().collect();
    tokens.iter().enumerate().find_map(|(position, token)| {
        let (before, after) = (&tokens[..position], &tokens[position + 1..]);
        match token {
            TokenTree::Literal(literal) => {
                let Lit::Str(text) = Lit::new(literal.clone()) else { return None };
                sql::effect(&text.value()).map(|words| format!("its SQL has `{words}`"))
            }
            TokenTree::Group(_) if macro_name(before).is_some_and(|name| is_logging(&name)) => None,
            TokenTree::Group(group) => {
                sign_in(group.stream()).or_else(|| writing_call(before, group, after))
            }
            _ => None,
        }
    })
}

fn writing_call(before: &[TokenTree], arguments: &Group, after: &[TokenTree]) -> Option<String> {
    let [earlier @ .., TokenTree::Ident(name)] = before else { return None };
    let name = name.to_string();
    let is_awaited = matches!(after, [dot, TokenTree::Ident(it), ..] if is_punct(Some(dot), '.', Spacing::Alone) && it == "await");
    let is_of_diesel = matches!(earlier, [.., TokenTree::Ident(it), _, _] if it == "diesel");
    // sea-orm's `exec` takes a connection and writes. That of `mysql_async` takes any SQL.
    let first = arguments.stream().into_iter().next();
    let is_given_connection = first.is_some_and(|it| !matches!(it, TokenTree::Literal(_)));
    // `map.insert(..)` is no sign, but `repo.insert(..).await` is.
    let is_write = CALLS.contains(&&*name)
        || (name == "exec" && is_awaited && is_given_connection)
        || ((is_awaited || is_of_diesel)
            && verb_in(&name, |word| is_verb(word) && !OF_PLUMBING.contains(&word)).is_some());
    (is_write && arguments.delimiter() == Delimiter::Parenthesis)
        .then(|| format!("it calls `{name}(..)`"))
}

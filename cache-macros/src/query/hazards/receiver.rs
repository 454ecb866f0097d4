//! A body that reads data in `self`, which is not in the key.

use proc_macro2::TokenStream;
use quote::ToTokens;

use super::{Place, Query, Warning};
use crate::query::reads::{self, Context, Read};
use crate::tokens::{code, find_captured_self, find_self};

/// The last words of fields that are taken for data where their type cannot be asked.
const DATA_WORDS: &[&str] = &["id", "name", "email", "url", "tenant", "slug"];

pub(super) fn statements(query: &Query<'_>) -> TokenStream {
    let (function, options) = (query.function, &query.options);
    let has_own_cache =
        options.cache.iter().any(|it| find_self(it.value.to_token_stream()).is_some());
    let Some(receiver) = function.receiver.as_ref().map(|it| &it.ident) else { return code!() };
    if has_own_cache || options.skip.iter().any(|it| it.value == "self") {
        return code!();
    }
    let keyed = query.key_expressions().flat_map(|it| reads::find(it.to_token_stream(), "self"));
    let keyed: Vec<_> = keyed.collect();

    let mut reads = reads::find(function.body.clone(), &receiver.to_string());
    reads.extend(
        find_captured_self(function.body.clone())
            .map(|format| Read::new(Vec::new(), Place::of(format), Context::default())),
    );

    let (runtime, mut seen, mut statements) = (options.runtime(), Vec::new(), TokenStream::new());
    for mut read in reads {
        let path = read.path();
        if keyed.iter().any(|keyed| covers(keyed, &path)) {
            continue;
        }
        let is_named_as_data = names_data(&path);
        if read.context.is_opaque && !is_named_as_data {
            read.fields.clear();
        }
        let (Read { fields, place, context, .. }, path) = (&read, read.path());
        if seen.contains(&path) || (fields.is_empty() && !keyed.is_empty()) {
            continue;
        }
        let probe = if fields.is_empty() {
            let subject = code!(#runtime::of::<Self>());
            Some(code!((&&&&&&#subject).cache_data().or((&&#subject).cache_row())))
        } else {
            // A raw pointer, since a field of a packed struct cannot be borrowed.
            let subject = code!(#runtime::of_place(&raw const #receiver #(.#fields)*));
            let or_id = is_named_as_data.then(|| code!(.or((&&&#subject).cache_id())));
            (!context.is_opaque).then(|| code!((&&&&&&#subject).cache_data() #or_id))
        };
        let warning = Warning {
            name: "self_not_in_key",
            place: *place,
            message: message(&path, !options.vary.is_empty()),
            probe,
        };
        let (cfgs, statement) = (&context.cfgs, warning.statement(&runtime));
        statements.extend(code!(#(# #cfgs)* #statement));
        seen.extend(cfgs.is_empty().then_some(path));
    }
    statements
}

fn names_data(name: &str) -> bool {
    reads::ends_in_one_of(name, DATA_WORDS)
}

/// Whether a part of the key stands for `path`. A method may stand for anything, but the getter
/// `tenant_id()` does not for the field `user_id`.
fn covers(keyed: &Read, path: &str) -> bool {
    let own = keyed.path();
    let is_other_data = |getter: &str| {
        let field = path.strip_prefix("self.").unwrap_or_default().replace('.', "_");
        names_data(getter)
            && names_data(path)
            && !(field.ends_with(getter) || getter.ends_with(&field))
    };
    let is_getter_of_other =
        keyed.fields.is_empty() && keyed.method.as_deref().is_some_and(is_other_data);
    (is_within(path, &own) || is_within(&own, path)) && !is_getter_of_other
}

fn is_within(path: &str, other: &str) -> bool {
    path.strip_prefix(other).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

fn message(path: &str, has_vary: bool) -> String {
    let (what, example) = if path == "self" {
        ("uses `self`, which holds data and".to_owned(), "self.id")
    } else {
        (format!("reads `{path}`, which"), path)
    };
    let fix =
        if has_vary { format!("vary = (.., {example})") } else { format!("vary = {example}") };
    format!(
        "the body {what} is not in the key, so all instances get the value that the first one loaded\n\
         help: put what tells instances apart in the key, as in `{fix}`\n\
         help: or add `skip(self)` if all instances may share entries"
    )
}

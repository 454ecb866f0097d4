//! Telling whether two values are the same, by whichever means their type has.

use std::fmt::Debug;

use sha2::{Digest as _, Sha256};

pub(crate) type Digest = [u8; 32];

/// The means by which values of `T` can be compared.
pub(crate) struct Comparer<T> {
    pub(crate) equals: Option<fn(&T, &T) -> bool>,
    /// Of what serde or `Debug` shows.
    pub(crate) digest: Option<fn(&T) -> Option<Digest>>,
}

impl<T> Comparer<T> {
    pub(crate) const NONE: Self = Self { equals: None, digest: None };

    pub(crate) fn is_possible(&self) -> bool {
        self.equals.is_some() || self.digest.is_some()
    }

    /// `None` without `equals`, and for a value that does not equal itself, as one with a NaN.
    pub(crate) fn are_equal(&self, one: &T, other: &T) -> Option<bool> {
        let equals = self.equals?;
        let are_equal = equals(one, other);
        (are_equal || equals(one, one)).then_some(are_equal)
    }

    /// `None` if there is no telling.
    pub(crate) fn are_same(&self, one: &T, other: &T) -> Option<bool> {
        self.are_equal(one, other).or_else(|| Some(self.digest?(one)? == self.digest?(other)?))
    }
}

impl<T> Clone for Comparer<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Comparer<T> {}

/// A digest of what `Debug` shows. What is between braces counts in any order, because two equal
/// hash maps or sets print theirs differently.
pub(crate) fn debug_digest(value: &dyn Debug) -> Digest {
    fn close(opening: &str, mut members: Vec<Digest>) -> Digest {
        if opening.ends_with('{') {
            members.sort_unstable();
        }
        Sha256::new().chain_update(opening).chain_update(members.as_flattened()).finalize().into()
    }
    // The pretty form has a line for each member, and one for each bracket around several.
    let text = format!("{value:#?}");
    let (mut enclosing, mut members) = (Vec::new(), Vec::new());
    for line in text.lines().map(str::trim_start) {
        if line.starts_with(['}', ']', ')'])
            && let Some((opening, outer)) = enclosing.pop()
        {
            let closed = close(opening, std::mem::replace(&mut members, outer));
            members.push(closed);
        }
        if line.ends_with(['{', '[', '(']) {
            enclosing.push((line, std::mem::take(&mut members)));
        } else {
            members.push(close(line, Vec::new()));
        }
    }
    // A `Debug` of the user's may leave brackets open.
    while let Some((opening, outer)) = enclosing.pop() {
        let closed = close(opening, std::mem::replace(&mut members, outer));
        members.push(closed);
    }
    close("", members)
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use super::debug_digest;

    #[test]
    fn only_the_order_of_maps_and_sets_is_ignored() {
        let map = |shift: u8| -> HashMap<_, _> {
            (0..50_u8).map(|n| (n, (vec![(n + shift) % 50], HashSet::from([1, 2, 3])))).collect()
        };
        assert_eq!(debug_digest(&map(0)), debug_digest(&map(0)));
        assert_ne!(debug_digest(&map(0)), debug_digest(&map(1)));
        assert_ne!(debug_digest(&[1, 2]), debug_digest(&[2, 1]));
        assert_ne!(debug_digest(&format_args!("1\n{{")), debug_digest(&format_args!("2\n{{")));
    }
}

//! Weighing by what `Debug` prints. Text is counted well, and all else roughly.

use std::fmt::{self, Debug, Write};

use super::{MAX_DEPTH, Scale};

impl Scale {
    pub(crate) fn add_debug(&mut self, value: &dyn Debug) {
        // An error only means that the scale has seen enough.
        let _ = write!(Printed { scale: self, depth: 0, lists: 0 }, "{value:?}");
    }
}

/// Gets the output in the pieces in which the formatter writes it.
struct Printed<'a> {
    scale: &'a mut Scale,
    depth: u32,
    /// The open lists and maps. What is outside them lies in the value itself, and has been counted.
    lists: u32,
}

impl Write for Printed<'_> {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        let in_a_list = |bytes: usize| if self.lists > 0 { bytes } else { 0 };
        let bytes = match piece {
            "(" | " { " | "[" | "{" => {
                self.depth += 1;
                self.lists += u32::from(matches!(piece, "[" | "{"));
                0
            }
            ")" | " }" | "]" | "}" => {
                self.depth = self.depth.saturating_sub(1);
                self.lists = self.lists.saturating_sub(matches!(piece, "]" | "}").into());
                0
            }
            ", " | ": " | "\\x" => 0,
            // Half of a `String`, and half of its block's overhead.
            "\"" => 4 + in_a_list(size_of::<String>() / 2),
            "None" => in_a_list(size_of::<String>()),
            // Small numbers are taken for bytes, so that a blob does not seem too large to store.
            _ if piece.len() <= 3 && piece.parse::<u8>().is_ok() => 1,
            _ if piece.len() <= 20 && piece.parse::<u64>().is_ok() => 8,
            _ => piece.len(),
        };
        self.scale.add(bytes);
        if self.scale.step() && self.depth <= MAX_DEPTH { Ok(()) } else { Err(fmt::Error) }
    }
}

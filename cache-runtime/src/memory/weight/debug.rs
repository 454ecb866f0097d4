//! Weighing by what `Debug` prints. Text is counted well, and all else roughly.

use std::fmt::{self, Debug, Write};

use arrayvec::ArrayVec;

use super::{BYTES_PER_BLOCK, MAX_DEPTH, Scale};

/// A longer word is no name of a type, a field or a variant.
const LONGEST_NAME: usize = 64;
const COLLECTION: usize = size_of::<String>();

impl Scale {
    pub(crate) fn add_debug(&mut self, value: &dyn Debug) {
        let mut printed = Printed {
            scale: self,
            open: ArrayVec::new(),
            lists: 0,
            quote: None,
            is_escaped: false,
        };
        // An error only means that the scale has seen enough.
        let _ = write!(printed, "{value:?}");
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Bracket {
    Fields,
    List,
    Map,
}

/// Gets the output in the pieces in which the formatter writes it.
struct Printed<'a> {
    scale: &'a mut Scale,
    open: ArrayVec<Bracket, { MAX_DEPTH as usize }>,
    /// The open lists and maps. What is outside them lies in the value itself, and has been counted.
    lists: u32,
    /// What will end the string or the character that is being printed.
    quote: Option<&'static str>,
    is_escaped: bool,
}

impl Printed<'_> {
    fn in_a_list(&self, bytes: usize) -> usize {
        if self.lists > 0 { bytes } else { 0 }
    }

    fn open(&mut self, bracket: Bracket, bytes: usize) -> Result<usize, fmt::Error> {
        self.lists += u32::from(bracket != Bracket::Fields);
        self.open.try_push(bracket).map(|()| bytes).map_err(|_| fmt::Error)
    }

    fn text(&mut self, piece: &str) -> usize {
        if !self.is_escaped && self.quote == Some(piece) {
            self.quote = None;
            return 0;
        }
        self.is_escaped = !self.is_escaped && piece == "\\";
        if piece.starts_with('\\') { usize::from(!self.is_escaped) } else { piece.len() }
    }

    fn structure(&mut self, piece: &str) -> Result<usize, fmt::Error> {
        let is_name = || {
            piece.len() <= LONGEST_NAME
                && piece.starts_with(char::is_alphabetic)
                && piece.chars().all(|it| it.is_alphanumeric() || it == '_')
        };
        Ok(match piece {
            "(" | " { " => self.open(Bracket::Fields, 0)?,
            "[" => self.open(Bracket::List, self.in_a_list(COLLECTION))?,
            "{" => self.open(Bracket::Map, self.in_a_list(COLLECTION))?,
            ")" | " }" | "]" | "}" => {
                self.lists -= u32::from(self.open.pop().is_some_and(|it| it != Bracket::Fields));
                0
            }
            ", " | ": " => 0,
            "\"" | "b\"" => {
                self.quote = Some("\"");
                BYTES_PER_BLOCK + self.in_a_list(COLLECTION)
            }
            "'" => {
                self.quote = Some("'");
                size_of::<char>()
            }
            "None" => self.in_a_list(COLLECTION),
            // The parts of a `serde_json::Value`. An object has a whole node of a B-tree.
            "Object " => 512,
            "Array " => 64,
            "Number(" | "String(" | "Bool(" => self.open(Bracket::Fields, 16)?,
            // In a list, small numbers are taken for bytes, so that a blob does not seem too large.
            _ if self.open.last() == Some(&Bracket::List) && piece.parse::<u8>().is_ok() => 1,
            _ if piece.len() <= 20 && piece.parse::<u64>().is_ok() => 8,
            _ if is_name() => 1,
            _ => piece.len(),
        })
    }
}

impl Write for Printed<'_> {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        let bytes = if self.quote.is_some() { self.text(piece) } else { self.structure(piece)? };
        self.scale.add(bytes);
        if self.scale.step() { Ok(()) } else { Err(fmt::Error) }
    }
}

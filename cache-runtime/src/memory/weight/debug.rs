//! Weighing by what `Debug` prints. Text is counted well, and all else roughly.

use std::fmt::{self, Debug, Write};

use arrayvec::ArrayVec;

use super::{BYTES_PER_BLOCK, MAX_DEPTH, Scale};

/// A longer word is no name of a type, a field or a variant.
const LONGEST_NAME: usize = 64;
const LONGEST_NUMBER: usize = 20;
const NUMBER: usize = size_of::<u64>();
const COLLECTION: usize = size_of::<String>();

impl Scale {
    pub(crate) fn add_debug(&mut self, value: &dyn Debug) {
        let mut printed = Printed {
            scale: self,
            open: ArrayVec::new(),
            lists: 0,
            quote: None,
            is_escaped: false,
            hex_digits: 0,
            is_in_number: false,
        };
        // An error only means that the scale has seen enough.
        let _ = write!(printed, "{value:?}");
    }
}

struct Bracket {
    closer: char,
    /// Whether it is that of a list or a map, and not that of fields.
    is_collection: bool,
    /// The numbers in a list that were taken for bytes, so that a blob does not seem too large.
    /// `None` once it has shown one that is no byte.
    bytes: Option<usize>,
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
    /// Those that are still to come of a `\x00`.
    hex_digits: usize,
    /// A float, or a number with a sign, comes in several pieces.
    is_in_number: bool,
}

impl Printed<'_> {
    fn in_a_list(&self, bytes: usize) -> usize {
        if self.lists > 0 { bytes } else { 0 }
    }

    /// A `Debug` by hand has them anywhere in its pieces, and need not balance them.
    fn follow_brackets(&mut self, piece: &str) -> fmt::Result {
        for character in piece.chars() {
            let closer = match character {
                '(' => ')',
                '[' => ']',
                '{' => '}',
                ')' | ']' | '}' => {
                    let at = self.open.iter().rposition(|it| it.closer == character);
                    for closed in self.open.drain(at.unwrap_or(self.open.len())..) {
                        self.lists -= u32::from(closed.is_collection);
                    }
                    continue;
                }
                _ => continue,
            };
            let is_collection = matches!(piece, "[" | "{");
            self.lists += u32::from(is_collection);
            let bracket = Bracket { closer, is_collection, bytes: Some(0) };
            self.open.try_push(bracket).map_err(|_| fmt::Error)?;
        }
        Ok(())
    }

    fn text(&mut self, piece: &str) -> usize {
        if self.hex_digits > 0 {
            self.hex_digits = self.hex_digits.saturating_sub(piece.len());
            return 0;
        } else if !self.is_escaped && self.quote == Some(piece) {
            self.quote = None;
            return 0;
        }
        self.is_escaped = !self.is_escaped && piece == "\\";
        self.hex_digits = if piece == "\\x" { 2 } else { 0 };
        if piece.starts_with('\\') { usize::from(!self.is_escaped) } else { piece.len() }
    }

    fn number(&mut self, piece: &str, is_first_piece: bool) -> usize {
        let whole = if is_first_piece { NUMBER } else { 0 };
        let Some(list) = self.open.last_mut().filter(|it| it.is_collection && it.closer == ']')
        else {
            return whole;
        };
        match &mut list.bytes {
            Some(bytes) if is_first_piece && piece.parse::<u8>().is_ok() => {
                *bytes += 1;
                1
            }
            bytes => whole + (NUMBER - 1) * bytes.take().unwrap_or(0),
        }
    }

    fn structure(&mut self, piece: &str) -> Result<usize, fmt::Error> {
        if piece.is_empty() {
            return Ok(0);
        }
        let is_number = piece.len() <= LONGEST_NUMBER
            && piece.chars().all(|it| it.is_ascii_digit() || matches!(it, '.' | '-'));
        let was_in_number = std::mem::replace(&mut self.is_in_number, is_number);
        if is_number {
            return Ok(self.number(piece, !was_in_number));
        }
        let is_short = piece.len() <= LONGEST_NAME;
        let is_name = || {
            is_short
                && piece.starts_with(char::is_alphabetic)
                && piece.chars().all(|it| it.is_alphanumeric() || it == '_')
        };
        let bytes = match piece {
            "[" | "{" | "None" => self.in_a_list(COLLECTION),
            "(" | " { " | ")" | " }" | "]" | "}" | ", " | ": " => 0,
            "\"" | "b\"" => {
                self.quote = Some("\"");
                BYTES_PER_BLOCK + self.in_a_list(COLLECTION)
            }
            "'" => {
                self.quote = Some("'");
                size_of::<char>()
            }
            // The parts of a `serde_json::Value`. An object has a whole node of a B-tree.
            "Object " => 512,
            "Array " => 64,
            "Number(" | "String(" | "Bool(" => 16,
            _ if is_name() => 1,
            _ => piece.len(),
        };
        if is_short {
            self.follow_brackets(piece)?;
        }
        Ok(bytes)
    }
}

impl Write for Printed<'_> {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        let bytes = if self.quote.is_some() { self.text(piece) } else { self.structure(piece)? };
        self.scale.add(bytes);
        if self.scale.step() { Ok(()) } else { Err(fmt::Error) }
    }
}

//! One row of a CSV file.
//!
//! The `csv` crate is not used, because it takes an unclosed quote for a value that runs to the end of the
//! file. Keys would then be dropped without a message.

use anyhow::{Context, Result, ensure};

/// The columns of the widest spreadsheet.
const MAX_CELLS: usize = 16_384;

pub struct Cell {
    pub text: String,
    pub quoted: bool,
    /// Whether there was space before the cell.
    pub spaced: bool,
    /// Whether the cell has no quotes, and space was dropped from its end.
    pub trimmed: bool,
}

impl std::ops::Deref for Cell {
    type Target = str;

    fn deref(&self) -> &str {
        &self.text
    }
}

/// Takes one row off `text`. Space around a cell is dropped, and space within quotes is kept.
pub fn row(text: &mut &str, delimiter: char) -> Result<Vec<Cell>> {
    let is_padding = |c: char| c.is_whitespace() && c != delimiter && c != '\n';
    let mut cells = Vec::new();
    loop {
        let mut rest = text.trim_start_matches(is_padding);
        let spaced = rest.len() < text.len();
        let (mut cell, quoted, mut trimmed) = (String::new(), rest.starts_with('"'), false);
        if quoted {
            while let Some(inside) = rest.strip_prefix('"') {
                let (part, after) = inside.split_once('"').context("a quote is never closed")?;
                cell += part;
                cell.extend(after.starts_with('"').then_some('"'));
                rest = after;
            }
            rest = rest.trim_start_matches(is_padding);
        } else {
            let (bare, after) = rest.split_at(rest.find([delimiter, '\n']).unwrap_or(rest.len()));
            (cell, rest, trimmed) = (bare.trim_end().into(), after, bare.trim_end() != bare);
        }
        ensure!(cells.len() < MAX_CELLS, "the row has more than {MAX_CELLS} cells");
        cells.push(Cell { text: cell, quoted, spaced, trimmed });
        let mut chars = rest.chars();
        let end = chars.next();
        *text = chars.as_str();
        match end {
            None | Some('\n') => return Ok(cells),
            Some(c) => {
                ensure!(c == delimiter, "text follows a closing quote; write a quote within quotes as \"\"")
            }
        }
    }
}

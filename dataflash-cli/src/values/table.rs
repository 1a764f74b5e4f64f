//! A CSV file with a row for each key, however a spreadsheet saved it.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::cells::{Cell, row};
use super::fields::Fields;
use super::{MAX_KEYS, encoding};
use crate::host::file;

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// The largest file. It is large enough for all bytes of the largest chip in hex.
const MAX_SIZE: u64 = 32 << 20;
/// A key's cell may hold this prefix and then a JSON string. In that form the cell can name any key.
const ESCAPE: &str = "key:";

pub fn read_text(path: &Path) -> Result<String> {
    let (bytes, name) = (file::read_at_most(path, MAX_SIZE)?, path.display());
    let is_workbook = matches!(bytes[..], [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..]);
    ensure!(!is_workbook, "{name}: it is a workbook; save it as CSV UTF-8");
    encoding::decode(&bytes).with_context(|| name.to_string())
}

/// The text of a cell that names `key`, and that no spreadsheet changes.
pub fn escaped(key: &str) -> String {
    format!("{ESCAPE}{}", serde_json::Value::from(key))
}

/// The key in a cell, if it is written as [`escaped`] writes it.
pub fn unescaped(cell: &str) -> Option<String> {
    serde_json::from_str(cell.trim().strip_prefix(ESCAPE)?).ok()
}

pub fn key_in(cell: &str) -> Result<String> {
    if let Some(key) = unescaped(cell) {
        return Ok(key);
    }
    let key = cell.trim();
    ensure!(!key.is_empty(), "the key is missing");
    ensure!(!key.contains(is_invisible), "the key {key:?} has an invisible character in it");
    Ok(key.into())
}

pub fn is_invisible(c: char) -> bool {
    c.is_control() || matches!(c, '\u{FEFF}' | '\u{200B}')
}

/// A table with `N` columns that matter. The first of them is the key, and the second is the type.
pub struct Table<'a, const N: usize> {
    names: [&'static str; N],
    body: &'a str,
    first_line: usize,
    pub delimiter: char,
    /// The position of each of those columns in the file.
    pub columns: [usize; N],
    /// The header's cells. Any column with another heading is a comment.
    pub headings: Vec<Cell>,
}

impl<'a, const N: usize> Table<'a, N> {
    /// Finds the header or, without one, the first key. Titles above a header are passed over.
    pub fn find(text: &'a str, names: [&'static str; N]) -> Result<Self> {
        let (mut at, mut title) = (0, None);
        for (line, content) in (1..).zip(text.split_inclusive('\n')) {
            // A struct's type has commas in it, so the delimiter that comes first in the line is tried first.
            let mut delimiters = DELIMITERS;
            delimiters.sort_by_key(|&delimiter| content.find(delimiter));
            for delimiter in delimiters.into_iter().filter(|&delimiter| content.contains(delimiter)) {
                let Ok(cells) = row(&mut { content }, delimiter) else { continue };
                let places = names.map(|name| {
                    (0..cells.len())
                        .filter(|&at| cells[at].trim().eq_ignore_ascii_case(name))
                        .collect::<Vec<_>>()
                });
                if places.iter().all(|places| !places.is_empty()) {
                    ensure!(
                        places.iter().all(|places| places.len() == 1),
                        "line {line}: a heading comes twice"
                    );
                    let (body, columns) = (&text[at + content.len()..], places.map(|places| places[0]));
                    return Ok(Self {
                        names,
                        body,
                        first_line: line + 1,
                        delimiter,
                        columns,
                        headings: cells,
                    });
                }
                if !cells[0].starts_with('#')
                    && cells.get(1).is_some_and(|cell| cell.parse::<Fields>().is_ok())
                {
                    // With no header, an earlier line may be a key's row with a mistake in it.
                    let (at, first_line) = title.unwrap_or((at, line));
                    let (body, columns) = (&text[at..], std::array::from_fn(|at| at));
                    return Ok(Self { names, body, first_line, delimiter, columns, headings: Vec::new() });
                }
            }
            if !content.starts_with("sep=") {
                title.get_or_insert((at, line));
            }
            at += content.len();
        }
        bail!("line 1: expected the header {}", names.join(","))
    }

    /// Gives the line number and the cells of each row that has a key. It holds only one row at a time.
    pub fn for_each_row(&self, mut visit: impl FnMut(usize, &[Cell]) -> Result<()>) -> Result<()> {
        let (mut rest, mut line, mut keys) = (self.body, self.first_line, 0);
        while !rest.is_empty() {
            let (before, context) = (rest, move || format!("line {line}"));
            let cells = row(&mut rest, self.delimiter).with_context(context)?;
            let taken = &before[..before.len() - rest.len()];
            if self.has_key(&cells) {
                keys += 1;
                ensure!(keys <= MAX_KEYS, "line {line}: the file is over the limit of {MAX_KEYS} keys");
                visit(line, &cells).with_context(context)?;
            } else if taken.starts_with('#') && taken.trim_end().contains('\n') {
                bail!(
                    "line {line}: a quote in this comment runs on into the next lines; close it, or remove the row"
                );
            }
            line += taken.matches('\n').count();
        }
        Ok(())
    }

    /// Whether a row is neither empty, nor a comment, nor the header again.
    fn has_key(&self, cells: &[Cell]) -> bool {
        let filled = cells.iter().filter(|cell| !cell.trim().is_empty()).count();
        let is_marked = |at: usize| cells.get(at).is_some_and(|cell| cell.trim().starts_with('#'));
        // A value or a row's number may start with `#` too, so not every `#` marks a comment.
        let comment = is_marked(self.columns[0]) || is_marked(0) && (filled == 1 || self.columns[1] == 0);
        filled > 0
            && !comment
            && !cells.iter().map(|cell| &cell.text).eq(self.headings.iter().map(|cell| &cell.text))
    }

    /// The cells of the columns that matter.
    pub fn pick<'c>(&self, cells: &'c [Cell]) -> Result<[&'c Cell; N]> {
        let filled = || cells.iter().enumerate().filter(|(_, cell)| !cell.trim().is_empty());
        let unheaded = |at: &usize| {
            !self.columns.contains(at) && self.headings.get(*at).is_none_or(|cell| cell.is_empty())
        };
        // A leading column of row numbers often has no heading.
        if let Some((_, cell)) =
            filled().find(|(at, _)| unheaded(at) && self.columns.iter().any(|column| column < at))
        {
            bail!(
                "`{}` is in no column; put quotes around a cell that has `{}` in it",
                cell.text,
                self.delimiter
            );
        }
        if self.columns.iter().any(|&at| at >= cells.len()) {
            let (most, last) = (self.names[..N - 1].join(", a "), self.names[N - 1]);
            bail!("expected a {most} and a {last}, with `{}` between them", self.delimiter);
        }
        Ok(self.columns.map(|at| &cells[at]))
    }
}

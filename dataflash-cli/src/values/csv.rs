//! The provisioning file: key, type and value, however a spreadsheet saved them.
//!
//! The `csv` crate is not used because it takes an unclosed quote for a value that runs to the end
//! of the file, which would drop keys in silence.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::ValueEnum;

use crate::host::{file, text};
use crate::values::types::Type;

const COLUMNS: [&str; 3] = ["key", "type", "value"];
const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];

/// Headings under which a number is more likely the rest of a value than a column's own.
const PROSE: [&str; 7] = ["comment", "note", "desc", "remark", "info", "unit", "meaning"];

pub struct Setting {
    /// Where it was given, such as `line 3`.
    pub origin: String,
    pub key: String,
    /// In postcard.
    pub value: Vec<u8>,
}

/// The settings of a file, in the order of their keys: sorting the sheet must not change an image.
pub fn read(path: &Path) -> Result<Vec<Setting>> {
    let (bytes, name) = (file::read(path)?, path.display().to_string());
    let mut settings = parse(&bytes, path.parent().unwrap_or(path)).context(name.clone())?;
    settings.iter_mut().for_each(|setting| setting.origin = format!("{name}: {}", setting.origin));
    settings.sort_by(|a, b| a.key.cmp(&b.key));
    Ok(settings)
}

/// The files that values name are looked for from `folder`.
pub fn parse(bytes: &[u8], folder: &Path) -> Result<Vec<Setting>> {
    let text = decode(bytes)?;
    let table = Table::find(&text)?;
    let (mut rows, mut rest, mut line) = (Vec::new(), table.body, table.first_line);
    while !rest.is_empty() {
        let before = rest;
        let cells = row(&mut rest, table.delimiter).with_context(|| format!("line {line}"))?;
        let taken = &before[..before.len() - rest.len()];
        if table.is_setting(&cells) {
            rows.push((line, cells));
        } else if taken.starts_with('#') && taken.trim_end().contains('\n') {
            bail!(
                "line {line}: a quote in this comment runs on into the next lines; close it, or remove the row"
            );
        }
        line += taken.matches('\n').count();
    }
    let spills = table.may_spill(rows.iter().map(|(_, cells)| &cells[..]));
    let (mut settings, mut seen) = (Vec::new(), HashMap::new());
    for (line, cells) in rows {
        let origin = format!("line {line}");
        let (key, value) = table.setting(&cells, spills, folder).context(origin.clone())?;
        if let Some(first) = seen.insert(key.clone(), line) {
            bail!("{origin}: the key `{key}` is also on line {first}");
        }
        settings.push(Setting { origin, key, value });
    }
    Ok(settings)
}

#[derive(Clone)]
struct Cell {
    text: String,
    quoted: bool,
    /// Space came before it.
    spaced: bool,
}

impl std::ops::Deref for Cell {
    type Target = str;

    fn deref(&self) -> &str {
        &self.text
    }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// UTF-8 or UTF-16, with any line ends. A code page cannot be told from another, so none is tried.
fn decode(bytes: &[u8]) -> Result<String> {
    let lines = |text: &str| text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    let unreadable = |before: &str, what| {
        anyhow!(
            "line {}: the text is not {what}; save the file as CSV UTF-8",
            lines(before).split('\n').count()
        )
    };
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        let mut text = String::new();
        for c in char::decode_utf16(units.iter().copied().map(unit)) {
            text.push(c.map_err(|_| unreadable(&text, "UTF-16"))?);
        }
        if odd.is_empty() { Ok(text) } else { Err(unreadable(&text, "UTF-16")) }
    };
    let text = match bytes {
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            bail!("it is a workbook; save it as CSV UTF-8")
        }
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| unreadable(&String::from_utf8_lossy(&bytes[..error.valid_up_to()]), "UTF-8"))?
            .to_owned(),
    };
    if let Some((before, _)) = text.split_once('\0') {
        return Err(unreadable(before, "UTF-8 or UTF-16"));
    }
    Ok(lines(text.trim_start_matches('\u{FEFF}').trim_end_matches('\x1A')))
}

/// Takes one row off `text`. Space around a cell is dropped, and space within quotes is kept.
fn row(text: &mut &str, delimiter: char) -> Result<Vec<Cell>> {
    let is_padding = |c: char| c.is_whitespace() && c != delimiter && c != '\n';
    let mut cells = Vec::new();
    loop {
        let mut rest = text.trim_start_matches(is_padding);
        let spaced = rest.len() < text.len();
        let (mut cell, quoted) = (String::new(), rest.starts_with('"'));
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
            (cell, rest) = (bare.trim_end().into(), after);
        }
        cells.push(Cell { text: cell, quoted, spaced });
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

struct Table<'a> {
    body: &'a str,
    first_line: usize,
    delimiter: char,
    /// Where the key, the type and the value are.
    columns: [usize; 3],
    /// The header's cells. What stands under another heading is a comment.
    headings: Vec<Cell>,
}

impl<'a> Table<'a> {
    /// Finds the header or, without one, the first setting. Titles above a header are passed over.
    fn find(text: &'a str) -> Result<Self> {
        let (mut at, mut title) = (0, None);
        for (line, content) in (1..).zip(text.split_inclusive('\n')) {
            for delimiter in DELIMITERS {
                let Ok(cells) = row(&mut { content }, delimiter) else { continue };
                let place = |name| cells.iter().position(|cell| cell.trim().eq_ignore_ascii_case(name));
                if let [Some(key), Some(kind), Some(value)] = COLUMNS.map(place) {
                    let named =
                        cells.iter().filter(|cell| COLUMNS.contains(&cell.trim().to_lowercase().as_str()));
                    ensure!(named.count() == COLUMNS.len(), "line {line}: a heading comes twice");
                    let (body, columns) = (&text[at + content.len()..], [key, kind, value]);
                    return Ok(Self { body, first_line: line + 1, delimiter, columns, headings: cells });
                }
                if !cells[0].starts_with('#') && cells.get(1).is_some_and(|cell| type_named(cell).is_ok()) {
                    // With no header, an earlier line may be a setting with a mistake in it.
                    let (at, first_line) = title.unwrap_or((at, line));
                    return Ok(Self {
                        body: &text[at..],
                        first_line,
                        delimiter,
                        columns: [0, 1, 2],
                        headings: Vec::new(),
                    });
                }
            }
            if !content.starts_with("sep=") {
                title.get_or_insert((at, line));
            }
            at += content.len();
        }
        bail!("line 1: expected the header key,type,value")
    }

    /// Whether a row is neither empty, nor a comment, nor the header again.
    fn is_setting(&self, cells: &[Cell]) -> bool {
        let filled = cells.iter().filter(|cell| !cell.trim().is_empty()).count();
        let is_marked = |at: usize| cells.get(at).is_some_and(|cell| cell.trim().starts_with('#'));
        // A value, or a row's number, may start with one too.
        let comment = is_marked(self.columns[0]) || is_marked(0) && (filled == 1 || self.columns[1] == 0);
        filled > 0
            && !comment
            && !cells.iter().map(|cell| &cell.text).eq(self.headings.iter().map(|cell| &cell.text))
    }

    /// Whether a number behind the value may be the part of it that follows a comma.
    fn may_spill<'c>(&self, mut rows: impl Iterator<Item = &'c [Cell]>) -> bool {
        let next = self.columns[2] + 1;
        let is_prose = |cell: &Cell| !cell.is_empty() && cell.parse::<f64>().is_err();
        let heading = self.headings.get(next).map(|cell| cell.to_lowercase()).unwrap_or_default();
        self.delimiter == ','
            && !self.columns.contains(&next)
            && (PROSE.iter().any(|word| heading.contains(word))
                || rows.any(|cells| cells.get(next).is_some_and(is_prose)))
    }

    fn setting(&self, cells: &[Cell], spills: bool, folder: &Path) -> Result<(String, Vec<u8>)> {
        let filled = || cells.iter().enumerate().filter(|(_, cell)| !cell.trim().is_empty());
        let unheaded = |at: &usize| {
            !self.columns.contains(at) && self.headings.get(*at).is_none_or(|cell| cell.is_empty())
        };
        // A leading column of row numbers often has no heading.
        if let Some((_, cell)) =
            filled().find(|(at, _)| unheaded(at) && self.columns.iter().any(|column| column < at))
        {
            bail!(
                "`{}` is in no column; put quotes around a value that has `{}` in it",
                cell.text,
                self.delimiter
            );
        }
        let [Some(key), Some(kind), Some(value)] = self.columns.map(|at| cells.get(at)) else {
            bail!("expected a key, a type and a value, with `{}` between them", self.delimiter);
        };
        let (key, kind) = (key.trim(), type_named(kind)?);
        ensure!(!key.is_empty(), "the key is missing");
        ensure!(
            !key.contains(|c: char| c.is_control() || matches!(c, '\u{FEFF}' | '\u{200B}')),
            "the key {key:?} has an invisible character in it"
        );
        if let Some(next) =
            cells.get(self.columns[2] + 1).filter(|next| spills && !value.quoted && !next.quoted)
        {
            if kind == Type::String && next.spaced && !value.spaced && !next.is_empty() {
                text::remark(
                    "note",
                    format!(
                        "`{key}` is `{}`; if `, {}` belongs to it, put quotes around both",
                        value.text, next.text
                    ),
                );
            }
            let rest_of_a_number = match kind {
                _ if kind.is_text() || kind.is_raw() || kind == Type::Bool => false,
                Type::F32 | Type::F64 => {
                    next.starts_with(|c: char| c.is_ascii_digit()) && next.parse::<f64>().is_ok()
                }
                _ => next.split('.').next().is_some_and(|group| group.len() == 3 && is_digits(group)),
            };
            ensure!(
                !(rest_of_a_number && is_digits(value.trim_start_matches(['-', '+', '\u{2212}']))),
                "`{0},{1}` is ambiguous; write the number without a comma, or put quotes around \"{0}\"",
                value.text,
                next.text
            );
        }
        Ok((key.into(), kind.encode(&self.respell(kind, value)?, folder)?))
    }

    /// Undoes what a spreadsheet does to a number, where that has only one meaning.
    fn respell(&self, kind: Type, value: &str) -> Result<String> {
        let number = value.trim().replace('\u{2212}', "-");
        let (whole, fraction) = number.split_once(['.', ',']).unwrap_or((&number, ""));
        let magnitude = whole.trim_start_matches(['-', '+']);
        match kind {
            _ if kind.is_text() || kind.is_raw() => {
                let rounded = fraction.split_once("E+").is_some_and(|(a, b)| is_digits(a) && is_digits(b));
                ensure!(
                    !(rounded && whole.len() == 1 && is_digits(whole)),
                    "`{value}` looks like a long number that a spreadsheet rounded; format the column as text"
                );
                Ok(value.into())
            }
            Type::F32 | Type::F64 => {
                let grouped = fraction.len() == 3
                    && is_digits(fraction)
                    && magnitude.len() <= 3
                    && !magnitude.starts_with('0');
                ensure!(
                    !(grouped && is_digits(magnitude) && (self.delimiter == ';' || number.contains(','))),
                    "`{value}` is ambiguous; write {whole}{fraction} or {whole}.{fraction}0"
                );
                Ok(if fraction.contains(['.', ',']) { number } else { number.replace(',', ".") })
            }
            _ if matches!(fraction, "0" | "00") => Ok(whole.into()),
            _ => Ok(number),
        }
    }
}

pub fn type_named(name: &str) -> Result<Type> {
    const IGNORE_CASE: bool = true;
    Type::from_str(name.trim(), IGNORE_CASE).map_err(|_| {
        let names: Vec<_> = Type::value_variants().iter().map(|kind| kind.name()).collect();
        anyhow!("`{name}` is not a type; the types are {}", names.join(", "))
    })
}

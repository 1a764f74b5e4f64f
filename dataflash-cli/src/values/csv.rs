//! The provisioning file: key, type and value, however a spreadsheet saved them.
//!
//! The `csv` crate is not used because it takes an unclosed quote for a value that runs to the end
//! of the file, which would drop keys in silence.

use std::collections::HashMap;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::ValueEnum;

use crate::values::types::Type;

const COLUMNS: [&str; 3] = ["key", "type", "value"];
const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];

pub struct Setting {
    pub line: usize,
    pub key: String,
    /// In postcard.
    pub value: Vec<u8>,
}

pub fn parse(bytes: &[u8]) -> Result<Vec<Setting>> {
    let text = decode(bytes)?;
    let table = Table::find(&text)?;
    let (mut settings, mut seen) = (Vec::new(), HashMap::new());
    let (mut rest, mut line) = (table.body, table.first_line);
    while !rest.is_empty() {
        let before = rest;
        let setting = row(&mut rest, table.delimiter).and_then(|cells| table.setting(&cells));
        if let Some((key, value)) = setting.with_context(|| format!("line {line}"))? {
            if let Some(first) = seen.insert(key.clone(), line) {
                bail!("line {line}: the key `{key}` is also on line {first}");
            }
            settings.push(Setting { line, key, value });
        }
        line += before[..before.len() - rest.len()].matches('\n').count();
    }
    Ok(settings)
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
fn row(text: &mut &str, delimiter: char) -> Result<Vec<String>> {
    let is_padding = |c: char| c.is_whitespace() && c != delimiter && c != '\n';
    let mut cells = Vec::new();
    loop {
        let mut rest = text.trim_start_matches(is_padding);
        let mut cell = String::new();
        if rest.starts_with('"') {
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
        cells.push(cell);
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
    headings: Vec<String>,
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
                if cells.get(1).is_some_and(|cell| type_named(cell).is_ok()) {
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

    fn setting(&self, cells: &[String]) -> Result<Option<(String, Vec<u8>)>> {
        let filled = || cells.iter().enumerate().filter(|(_, cell)| !cell.trim().is_empty());
        let comment = cells[0].starts_with('#') && filled().count() == 1;
        if comment || filled().next().is_none() || cells == self.headings {
            return Ok(None);
        }
        let unheaded =
            |at: &usize| !self.columns.contains(at) && self.headings.get(*at).is_none_or(String::is_empty);
        // A leading column of row numbers often has no heading.
        if let Some((_, cell)) =
            filled().find(|(at, _)| unheaded(at) && self.columns.iter().any(|column| column < at))
        {
            bail!("`{cell}` is in no column; put quotes around a value that has `{}` in it", self.delimiter);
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
        Ok(Some((key.into(), kind.encode(&self.respell(kind, value)?)?)))
    }

    /// Undoes what a spreadsheet does to a number, where that has only one meaning.
    fn respell(&self, kind: Type, value: &str) -> Result<String> {
        let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        let number = value.trim().replace('\u{2212}', "-");
        let (whole, fraction) = number.split_once(['.', ',']).unwrap_or((&number, ""));
        let magnitude = whole.trim_start_matches(['-', '+']);
        match kind {
            Type::String | Type::Hex => {
                let rounded = fraction.split_once("E+").is_some_and(|(a, b)| digits(a) && digits(b));
                ensure!(
                    !(rounded && whole.len() == 1 && digits(whole)),
                    "`{value}` looks like a long number that a spreadsheet rounded; format the column as text"
                );
                Ok(value.into())
            }
            Type::F32 | Type::F64 => {
                let grouped = fraction.len() == 3
                    && digits(fraction)
                    && magnitude.len() <= 3
                    && !magnitude.starts_with('0');
                ensure!(
                    !(grouped && digits(magnitude) && (self.delimiter == ';' || number.contains(','))),
                    "`{value}` is ambiguous; write {whole}{fraction} or {whole}.{fraction}0"
                );
                Ok(if fraction.contains(['.', ',']) { number } else { number.replace(',', ".") })
            }
            _ if matches!(fraction, "0" | "00") => Ok(whole.into()),
            _ => Ok(number),
        }
    }
}

fn type_named(name: &str) -> Result<Type> {
    const IGNORE_CASE: bool = true;
    Type::from_str(name.trim(), IGNORE_CASE).map_err(|_| {
        let names: Vec<_> = Type::value_variants().iter().map(|kind| kind.name()).collect();
        anyhow!("`{name}` is not a type; the types are {}", names.join(", "))
    })
}

//! The keys file: a CSV file that gives keys with their types and values.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::cells::Cell;
use super::fields::Fields;
use super::key_types::KeyTypes;
use super::parse::is_digits;
use super::setting::Setting;
use super::table::{self, Table};
use super::types::Type;
use super::{MAX_VALUE, sheet};
use crate::host::text;

pub const HEADER: &str = "key,type,value\n";
const COLUMNS: [&str; 3] = ["key", "type", "value"];

/// Headings of comment columns. A number under such a heading is probably the rest of a value that had a
/// comma.
const PROSE: [&str; 7] = ["comment", "note", "desc", "remark", "info", "unit", "meaning"];

/// Reads a keys file. The settings are sorted by key, so that sorting the spreadsheet does not change an
/// image.
pub fn read(path: &Path, types: &KeyTypes) -> Result<Vec<Setting>> {
    let (text, name) = (table::read_text(path)?, path.display().to_string());
    let mut settings = parse(&text, path.parent().unwrap_or(path), types).context(name.clone())?;
    for setting in &mut settings {
        setting.origin = format!("{name}: {}", setting.origin);
        setting.warn_of_slips();
    }
    settings.sort_by(|a, b| a.key.cmp(&b.key));
    Ok(settings)
}

/// A row that gives this key these bytes, even after a spreadsheet has opened and saved the file.
pub fn row_for(key: &str, bytes: &[u8], kind: Option<&Fields>) -> Result<String> {
    let keys = sheet::stays_text(key).then(|| key.to_owned()).into_iter().chain([table::escaped(key)]);
    let values =
        [kind.and_then(|kind| typed_cells(kind, bytes)), Some(format!("hex,0x{}", hex::encode(bytes)))];
    let mut rows = keys.flat_map(|key| {
        values.iter().flatten().map(move |cells| format!("{},{cells}\n", sheet::quoted(&key)))
    });
    let reads_back = |row: &String| {
        let settings = parse(&format!("{HEADER}{row}"), Path::new(""), &KeyTypes::default());
        matches!(settings.as_deref(), Ok([setting]) if setting.key == key && setting.value == bytes)
    };
    rows.find(reads_back).with_context(|| format!("a CSV file cannot hold the key {key:?}"))
}

/// The type and the value, if a spreadsheet would leave them as they are.
fn typed_cells(kind: &Fields, bytes: &[u8]) -> Option<String> {
    let values = kind.decode(bytes)?;
    let text = kind.to_text(&values);
    if kind.single().is_some_and(Type::is_raw) || text.contains(char::is_control) {
        return None;
    }
    let name = kind.without_files().to_string();
    match kind.single() {
        Some(kind) if kind.is_text() => {
            sheet::stays_text(&text).then(|| format!("{name},{}", sheet::quoted(&text)))
        }
        Some(kind) if kind == Type::Bool || sheet::keeps_number(&text) && !may_be_grouped(&text) => {
            Some(format!("{name},{text}"))
        }
        Some(_) => Some(format!("{name},[{text}]")),
        None => Some(format!("{},{}", sheet::quoted(&name), sheet::quoted(&format!("[{text}]")))),
    }
}

/// Parses a keys file. A relative path in a value starts from `folder`.
fn parse(text: &str, folder: &Path, types: &KeyTypes) -> Result<Vec<Setting>> {
    let table = Table::find(text, COLUMNS)?;
    let spills = may_spill(&table)?;
    let (mut settings, mut seen) = (Vec::new(), HashMap::new());
    table.for_each_row(|line, cells| {
        let [key, kind, value] = table.pick(cells)?;
        let key = table::key_in(key)?;
        let kind = match types.of(&key) {
            Some(listed) if kind.trim().is_empty() => listed.clone(),
            _ => kind.parse()?,
        };
        let mut text = value.text.clone();
        if let Some(kind) = kind.single() {
            if let Some(next) =
                cells.get(table.columns[2] + 1).filter(|next| spills && !value.quoted && !next.quoted)
            {
                check_spill(&key, kind, value, next)?;
            }
            if kind == Type::String && value.trimmed && !value.spaced {
                let message =
                    format!("the space behind the value of `{key}` is dropped; quotes would keep it");
                text::remark("note", message);
            }
            text = respell(kind, value, table.delimiter)?;
        }
        let setting = Setting::new(format!("line {line}"), &key, Some(kind), &text, folder, types)?;
        let len = setting.value.len();
        ensure!(len <= MAX_VALUE, "cannot store `{key}`: its value has {len} bytes, which no store takes");
        if let Some(first) = seen.insert(key.clone(), line) {
            bail!("the key `{key}` is also on line {first}");
        }
        settings.push(setting);
        Ok(())
    })?;
    Ok(settings)
}

/// Whether a number in the column after the value could be the part of that value that followed a comma.
fn may_spill(table: &Table<'_, 3>) -> Result<bool> {
    let next = table.columns[2] + 1;
    let heading = table.headings.get(next).map(|cell| cell.to_lowercase()).unwrap_or_default();
    let mut is_prose = PROSE.iter().any(|word| heading.contains(word));
    table.for_each_row(|_, cells| {
        is_prose |= cells.get(next).is_some_and(|cell| !cell.is_empty() && cell.parse::<f64>().is_err());
        Ok(())
    })?;
    Ok(table.delimiter == ',' && !table.columns.contains(&next) && is_prose)
}

/// Refuses a number that may go on in the `next` cell.
fn check_spill(key: &str, kind: Type, value: &Cell, next: &Cell) -> Result<()> {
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
    Ok(())
}

/// Whether the point or the comma of a number could also stand between thousands, as in `1.125`.
fn may_be_grouped(number: &str) -> bool {
    let (whole, fraction) = number.trim_start_matches(['-', '+']).split_once(['.', ',']).unwrap_or_default();
    fraction.len() == 3
        && is_digits(fraction)
        && whole.len() <= 3
        && is_digits(whole)
        && !whole.starts_with('0')
}

/// Undoes what a spreadsheet does to a number, where that has only one meaning.
fn respell(kind: Type, value: &str, delimiter: char) -> Result<String> {
    let number = value.trim().replace('\u{2212}', "-");
    let (whole, fraction) = number.split_once(['.', ',']).unwrap_or((&number, ""));
    match kind {
        _ if kind.is_text() || kind.is_raw() => {
            ensure!(
                !sheet::is_rounded(value),
                "`{value}` looks like a long number that a spreadsheet rounded; format the column as text"
            );
            Ok(value.into())
        }
        _ if number.starts_with('[') => Ok(number),
        Type::F32 | Type::F64 => {
            ensure!(
                !(may_be_grouped(&number) && (delimiter == ';' || number.contains(','))),
                "`{value}` is ambiguous; write {whole}{fraction} or {whole}.{fraction}0"
            );
            Ok(if fraction.contains(['.', ',']) { number } else { number.replace(',', ".") })
        }
        _ if matches!(fraction, "0" | "00") => Ok(whole.into()),
        _ => Ok(number),
    }
}

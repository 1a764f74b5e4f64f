//! A value that is to be stored under a key, and the checks that it is what the user meant.

use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::fields::Fields;
use super::key_types::KeyTypes;
use super::table::is_invisible;
use super::types::{self, Type};
use super::{WrongCall, parse, sheet};
use crate::host::text;

const HOW_TO_TYPE: &str = "give its type with --type, KEY:TYPE=VALUE or --types, even if that is `string`";

pub struct Setting {
    /// Where the user gave the value, such as `line 3`.
    pub origin: String,
    pub key: String,
    /// The value, encoded with postcard.
    pub value: Vec<u8>,
    /// `None` if nobody has named a type, so that the value was taken for a string.
    kind: Option<Fields>,
}

impl Setting {
    /// Encodes a value. The `given` type must agree with the types file. A relative path starts from
    /// `folder`.
    pub fn new(
        origin: String,
        key: &str,
        given: Option<Fields>,
        text: &str,
        folder: &Path,
        types: &KeyTypes,
    ) -> Result<Self> {
        let is_raw = |kind: &Fields| kind.single().is_some_and(Type::is_raw);
        let listed = types.of(key);
        let kind = given.or(listed.cloned());
        if kind.is_none() && !types.is_empty() {
            text::remark(
                "warning",
                format!("the types file does not list `{key}`, so it is taken for a string"),
            );
        }
        let used = kind.clone().unwrap_or(Type::String.into());
        let value = used.encode(text, folder)?;
        if let Some(listed) = listed.filter(|listed| !is_raw(listed)) {
            let agrees = if is_raw(&used) {
                listed.decode(&value).is_some()
            } else {
                used.without_files() == listed.without_files()
            };
            ensure!(agrees, "the types file says that `{key}` is {listed}, and this {used} value is not");
        }
        Ok(Self { origin, key: key.into(), value, kind })
    }

    /// Refuses a value without a type if the `old` value is not a string. In a doubtful case it returns a
    /// warning for the user.
    pub fn check_replaces(&self, old: Option<&[u8]>) -> Result<Option<String>> {
        let (None, Some(new)) = (&self.kind, as_string(&self.value)) else { return Ok(None) };
        let is_typed = looks_typed(&new);
        let is_binary = |c: char| c.is_control() && !c.is_ascii_whitespace();
        let key = &self.key;
        let is_plain = |text: &str| !text.is_empty() && !text.contains(is_binary);
        // Digits alone get no warning, because a serial number often has only digits.
        let is_doubtful = is_typed && !parse::is_digits(&new);
        let Some(old) = old else {
            return Ok(is_doubtful.then(|| format!("`{key}` becomes the string \"{new}\"; {HOW_TO_TYPE}")));
        };
        match as_string(old) {
            Some(text) if is_plain(&text) && (!is_doubtful || looks_typed(&text)) => Ok(None),
            // An empty string has the same bytes as 0, `false` and `None`. A number can read as plain text by chance.
            Some(text) if text.is_empty() || !is_typed || is_plain(&text) => Ok(Some(format!(
                "`{key}` holds hex {}, which may not be a string, and becomes the string \"{new}\"; {HOW_TO_TYPE}",
                hex::encode(old)
            ))),
            _ => bail!(WrongCall(format!(
                "`{key}` holds hex {}, which is not a string; {HOW_TO_TYPE}",
                hex::encode(old)
            ))),
        }
    }

    /// Warns of text that a script or a spreadsheet has probably spoiled.
    pub fn warn_of_slips(&self) {
        let Self { origin, key, .. } = self;
        if key.contains(is_invisible) || key.trim() != key {
            text::remark("warning", format!("{origin}: the key {key:?} has space or an invisible character"));
        }
        let kind = self.kind.clone().unwrap_or(Type::String.into());
        let values = kind.decode(&self.value).unwrap_or_default();
        for (_, value) in kind.kinds().iter().zip(&values).filter(|(kind, _)| kind.is_text()) {
            if let Some(slip) = slip_in(&types::plain(value)) {
                text::remark("warning", format!("{origin}: `{key}` is {value}, which {slip}"));
            }
        }
    }
}

/// Whether text reads as a number, a truth value or a struct of numbers.
fn looks_typed(text: &str) -> bool {
    let is_number = |text: &str| text.trim().parse::<f64>().is_ok() || parse::number(text).is_ok();
    text.contains(|c: char| c.is_ascii_digit()) && text.split(',').all(is_number)
        || ["true", "false"].contains(&&*text.trim().to_lowercase())
}

fn as_string(bytes: &[u8]) -> Option<String> {
    Type::String.decode(bytes).map(|value| types::plain(&value))
}

fn slip_in(text: &str) -> Option<&'static str> {
    match text.trim() {
        "" if text.is_empty() => Some("is empty"),
        // Text of several lines, such as a certificate, ends in a line break.
        core if core.contains('\n') => None,
        core if sheet::is_error(core) => Some("is a spreadsheet's error value"),
        core if sheet::is_rounded(core) => Some("looks like a long number that a spreadsheet rounded"),
        _ if text.ends_with(['\r', '\n']) => Some("ends in a line break"),
        _ if text.contains(is_invisible) => Some("has an invisible character in it"),
        core => (core != text).then_some("starts or ends with space"),
    }
}

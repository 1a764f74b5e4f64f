//! The type of a whole value, which is one field or the fields of a struct.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::types::{self, Type};
use super::{cells, sheet};

/// Postcard stores a tuple, a struct or an array as its fields, one behind the other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fields(Vec<Type>);

impl Fields {
    pub fn new(kinds: Vec<Type>) -> Result<Self> {
        ensure!(
            !kinds.iter().rev().skip(1).any(|kind| kind.is_raw()),
            "raw bytes have no length of their own, so they can only be the last field"
        );
        Ok(Self(kinds))
    }

    /// The type of the only field.
    pub fn single(&self) -> Option<Type> {
        self.0.first().copied().filter(|_| self.0.len() == 1)
    }

    pub fn kinds(&self) -> &[Type] {
        &self.0
    }

    /// The type that writes the same bytes as text, and not as a file's name.
    pub fn without_files(&self) -> Self {
        let inline = |&kind: &Type| match kind {
            Type::Textfile => Type::String,
            Type::File => Type::Hex,
            other => other,
        };
        Self(self.0.iter().map(inline).collect())
    }

    /// Encodes text as this type. A struct is written like a row of a CSV file. Brackets around a struct or a
    /// number are allowed, because they make a spreadsheet treat it as text. A relative path starts from
    /// `folder`.
    pub fn encode(&self, text: &str, folder: &Path) -> Result<Vec<u8>> {
        let inside = text.trim().strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        match self.single() {
            Some(kind) if kind.is_text() || kind.is_raw() => return kind.encode(text, folder),
            Some(kind) => return kind.encode(inside.unwrap_or(text), folder),
            None => {}
        }
        ensure!(
            inside.is_none_or(|inside| !self.0[0].is_text() || inside.starts_with('"')),
            "the brackets of `{text}` may belong to its strings or not; put quotes around the first string"
        );
        let mut rest = inside.unwrap_or(text);
        let cells = cells::row(&mut rest, ',')?;
        ensure!(
            cells.len() == self.0.len() && rest.is_empty(),
            "`{text}` is not a valid {self}: write {} values with commas between them, and put quotes around a \
             string that has a comma in it",
            self.0.len()
        );
        let fields = (1..).zip(&self.0).zip(&cells).map(|((number, kind), cell)| {
            kind.encode(cell, folder).with_context(|| format!("field {number}"))
        });
        Ok(fields.collect::<Result<Vec<_>>>()?.concat())
    }

    /// `None` unless the bytes are exactly these fields.
    pub fn decode(&self, mut bytes: &[u8]) -> Option<Vec<Value>> {
        self.0.iter().map(|kind| kind.take(&mut bytes)).collect::<Option<_>>().filter(|_| bytes.is_empty())
    }

    /// Decoded values, as [`encode`](Self::encode) takes them.
    pub fn to_text(&self, values: &[Value]) -> String {
        let field = |(kind, value): (&Type, &Value)| match types::plain(value) {
            text if kind.is_text() && values.len() > 1 => sheet::quoted(&text),
            text => text,
        };
        self.0.iter().zip(values).map(field).collect::<Vec<_>>().join(",")
    }
}

/// Decoded values in JSON, where a struct is an array.
pub fn to_json(mut values: Vec<Value>) -> Value {
    if values.len() == 1 { values.remove(0) } else { values.into() }
}

impl From<Type> for Fields {
    fn from(kind: Type) -> Self {
        Self(vec![kind])
    }
}

impl FromStr for Fields {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::new(text.split(',').map(Type::named).collect::<Result<_>>()?)
    }
}

impl fmt::Display for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(|kind| kind.name()).collect::<Vec<_>>().join(","))
    }
}

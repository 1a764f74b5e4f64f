//! Values of the store and the log, between text and postcard.

use std::num::FpCategory;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use clap::ValueEnum;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::parse;
use crate::host::file;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Type {
    String,
    Bool,
    U8,
    U16,
    U32,
    U64,
    I8,
    I16,
    I32,
    I64,
    F32,
    F64,
    // `Hex` and `Base64` are bytes that are stored as they are.
    Hex,
    Base64,
    // `File` is the bytes of the file that the value names.
    File,
    // `Textfile` is the content of such a file, stored as a string.
    Textfile,
}

impl Type {
    pub fn named(name: &str) -> Result<Self> {
        const IGNORE_CASE: bool = true;
        Self::from_str(name.trim(), IGNORE_CASE).map_err(|_| {
            let names: Vec<_> = Self::value_variants().iter().map(|kind| kind.name()).collect();
            anyhow!("`{name}` is not a type; the types are {}", names.join(", "))
        })
    }

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// Whether this type has no length of its own, and so takes all remaining bytes.
    pub fn is_raw(self) -> bool {
        matches!(self, Self::Hex | Self::Base64 | Self::File)
    }

    pub fn is_text(self) -> bool {
        matches!(self, Self::String | Self::Textfile)
    }

    /// Encodes text as this type. A relative path starts from `folder`.
    pub fn encode(self, text: &str, folder: &Path) -> Result<Vec<u8>> {
        let bytes = match self {
            Self::String => encode(text),
            Self::Bool => match text.to_ascii_lowercase().as_str() {
                "true" | "yes" | "1" => encode(true),
                "false" | "no" | "0" => encode(false),
                _ => bail!("`{text}` is not a bool: write true or false"),
            },
            Self::U8 => integer::<u8>(text),
            Self::U16 => integer::<u16>(text),
            Self::U32 => integer::<u32>(text),
            Self::U64 => integer::<u64>(text),
            Self::I8 => integer::<i8>(text),
            Self::I16 => integer::<i16>(text),
            Self::I32 => integer::<i32>(text),
            Self::I64 => integer::<i64>(text),
            Self::F32 => float(text, f32::classify),
            Self::F64 => float(text, f64::classify),
            Self::Hex => hex_bytes(text),
            Self::Base64 => BASE64.decode(text.split_whitespace().collect::<String>()).map_err(Into::into),
            Self::File => return file::read(&folder.join(text)),
            Self::Textfile => {
                let content = String::from_utf8(file::read(&folder.join(text))?);
                return encode(
                    content.with_context(|| format!("{text} is not UTF-8; store it as a `file`"))?,
                );
            }
        };
        bytes.with_context(|| format!("`{text}` is not a valid {}", self.name()))
    }

    /// `None` unless the bytes are exactly one value of this type.
    pub fn decode(self, mut bytes: &[u8]) -> Option<Value> {
        self.take(&mut bytes).filter(|_| bytes.is_empty())
    }

    /// Takes one value off the start of `bytes`.
    pub fn take(self, bytes: &mut &[u8]) -> Option<Value> {
        match self {
            Self::String | Self::Textfile => take::<String>(bytes).map(Value::from),
            Self::Bool => take::<bool>(bytes).map(Value::from),
            Self::U8 => take::<u8>(bytes).map(Value::from),
            Self::U16 => take::<u16>(bytes).map(Value::from),
            Self::U32 => take::<u32>(bytes).map(Value::from),
            Self::U64 => take::<u64>(bytes).map(Value::from),
            Self::I8 => take::<i8>(bytes).map(Value::from),
            Self::I16 => take::<i16>(bytes).map(Value::from),
            Self::I32 => take::<i32>(bytes).map(Value::from),
            Self::I64 => take::<i64>(bytes).map(Value::from),
            Self::F32 => take::<f32>(bytes).map(float_value),
            Self::F64 => take::<f64>(bytes).map(float_value),
            Self::Hex | Self::File => Some(hex::encode(std::mem::take(bytes)).into()),
            Self::Base64 => Some(BASE64.encode(std::mem::take(bytes)).into()),
        }
    }
}

/// A decoded value without JSON's quotes.
pub fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

fn encode(value: impl Serialize) -> Result<Vec<u8>> {
    Ok(postcard::to_allocvec(&value)?)
}

/// Colons or spaces may stand between the bytes. If they stand between all of them, a byte may lack its leading zero.
fn hex_bytes(text: &str) -> Result<Vec<u8>> {
    let digits = text.trim().strip_prefix("0x").unwrap_or(text);
    let has_gap = digits.contains(':') && digits.split(':').any(|group| group.trim().is_empty());
    ensure!(!has_gap, "a byte is missing beside a colon");
    let groups: Vec<_> = digits.split(':').flat_map(str::split_whitespace).collect();
    let width = if groups.len() > 1 && groups.iter().all(|group| group.len() <= 2) { 2 } else { 0 };
    let bytes = groups.iter().map(|group| hex::decode(format!("{group:0>width$}")).ok());
    Ok(bytes.collect::<Option<Vec<_>>>().context("write two hex digits for each byte")?.concat())
}

fn integer<T: TryFrom<i128> + Serialize>(text: &str) -> Result<Vec<u8>> {
    let (sign, digits) = text.strip_prefix('-').map_or((1, text), |digits| (-1, digits));
    let number = parse::number(digits).ok().context("write a whole number in plain digits, or as 0x1F")?;
    encode(T::try_from(sign * i128::from(number)).ok().context("it is out of range")?)
}

fn float<T: std::str::FromStr + Serialize + Copy>(
    text: &str,
    classify: fn(T) -> FpCategory,
) -> Result<Vec<u8>> {
    let number: T = text.parse().ok().context("write a number such as -0.25 or 1e-3")?;
    // The user may write `inf`, `nan` or 0. But a number that only becomes one of those, as 1e99 and 1e-99 do
    // in an f32, is refused.
    let mantissa = text.split(['e', 'E']).next().unwrap_or(text);
    let is_lost = matches!(classify(number), FpCategory::Infinite | FpCategory::Zero);
    ensure!(!(is_lost && mantissa.contains(|c| matches!(c, '1'..='9'))), "it is out of range");
    encode(number)
}

fn take<T: DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let (value, rest) = postcard::take_from_bytes(bytes).ok()?;
    *bytes = rest;
    Some(value)
}

/// Converts a float through its shortest text, so that an f32 of 0.1 stays 0.1. Infinity and NaN become
/// strings, because JSON lacks them.
fn float_value(number: impl std::fmt::Debug) -> Value {
    let text = format!("{number:?}");
    text.parse().ok().and_then(serde_json::Number::from_f64).map_or(Value::String(text), Value::Number)
}

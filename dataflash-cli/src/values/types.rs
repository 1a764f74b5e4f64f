//! Values of the store and the log, between text and postcard.

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::parse;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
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
    // Bytes that are stored as they are.
    Hex,
}

impl Type {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn encode(self, text: &str) -> Result<Vec<u8>> {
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
            Self::F32 => float(text, f32::is_finite),
            Self::F64 => float(text, f64::is_finite),
            Self::Hex => {
                let digits = text.strip_prefix("0x").unwrap_or(text).replace([' ', ':'], "");
                hex::decode(digits).ok().context("write two hex digits for each byte")
            }
        };
        bytes.with_context(|| format!("`{text}` is not a valid {}", self.name()))
    }

    /// `None` unless the bytes are exactly one value of this type.
    pub fn decode(self, bytes: &[u8]) -> Option<Value> {
        match self {
            Self::String => decode::<String>(bytes).map(Value::from),
            Self::Bool => decode::<bool>(bytes).map(Value::from),
            Self::U8 => decode::<u8>(bytes).map(Value::from),
            Self::U16 => decode::<u16>(bytes).map(Value::from),
            Self::U32 => decode::<u32>(bytes).map(Value::from),
            Self::U64 => decode::<u64>(bytes).map(Value::from),
            Self::I8 => decode::<i8>(bytes).map(Value::from),
            Self::I16 => decode::<i16>(bytes).map(Value::from),
            Self::I32 => decode::<i32>(bytes).map(Value::from),
            Self::I64 => decode::<i64>(bytes).map(Value::from),
            Self::F32 => decode::<f32>(bytes).map(float_value),
            Self::F64 => decode::<f64>(bytes).map(float_value),
            Self::Hex => Some(hex::encode(bytes).into()),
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

fn integer<T: TryFrom<i128> + Serialize>(text: &str) -> Result<Vec<u8>> {
    let (sign, digits) = text.strip_prefix('-').map_or((1, text), |digits| (-1, digits));
    let number = parse::number(digits).ok().context("write a whole number in plain digits, or as 0x1F")?;
    encode(T::try_from(sign * i128::from(number)).ok().context("it is out of range")?)
}

fn float<T: std::str::FromStr + Serialize + Copy>(text: &str, is_finite: fn(T) -> bool) -> Result<Vec<u8>> {
    let number: T = text.parse().ok().context("write a number such as -0.25 or 1e-3")?;
    // `inf` and `nan` are meant; 1e99 as an f32 is not.
    ensure!(is_finite(number) || !text.contains(|c: char| c.is_ascii_digit()), "it is out of range");
    encode(number)
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::take_from_bytes(bytes).ok().filter(|(_, rest)| rest.is_empty()).map(|(value, _)| value)
}

/// By way of its shortest text, so that an f32 of 0.1 stays 0.1. What JSON lacks stays text.
fn float_value(number: impl std::fmt::Debug) -> Value {
    let text = format!("{number:?}");
    text.parse().ok().and_then(serde_json::Number::from_f64).map_or(Value::String(text), Value::Number)
}

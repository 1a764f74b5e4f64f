//! Values as people write and read them.

mod age;
mod cells;
pub mod csv;
pub mod encoding;
pub mod fields;
pub mod key_types;
pub mod parse;
pub mod setting;
pub mod sheet;
mod table;
pub mod types;
mod wrong_call;

pub use age::Age;
pub use wrong_call::WrongCall;

/// The most keys in a store. It is far more than a microcontroller has RAM for.
pub const MAX_KEYS: usize = 16_384;
/// A buffer of this size holds any value or record.
pub const MAX_VALUE: usize = 4096;

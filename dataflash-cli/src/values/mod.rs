//! Values as people write and read them.

pub mod csv;
pub mod parse;
pub mod types;
mod wrong_call;

pub use wrong_call::WrongCall;

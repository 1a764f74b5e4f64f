//! Values as people write and read them.

mod age;
pub mod csv;
pub mod parse;
pub mod sheet;
pub mod types;
mod wrong_call;

pub use age::Age;
pub use wrong_call::WrongCall;

//! The state and the decisions of the wear-levelling layer, with no I/O.
//! `docs/design.md` gives the reasons and `docs/format.md` the bytes.

pub mod health;
pub mod label;
pub mod layout;
pub mod plan;
pub mod record;
pub mod ring;
pub mod table;

//! `DataFlash`: the rewrite rule, levelling and failing blocks. `docs/internals/design.md` gives the reasons.

pub mod config;
pub mod health;
pub mod plan;
pub mod recent;

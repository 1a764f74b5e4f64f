//! `DataFlash`: the rewrite rule, levelling and failing blocks. `docs/design.md` gives the reasons.

pub mod config;
pub mod health;
pub mod plan;
pub mod recent;

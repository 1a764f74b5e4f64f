//! The wear layer, whose public type is `DataFlash`. It keeps the rewrite rule, levels the wear and replaces
//! blocks that fail.
//!
//! The **rewrite rule** says that each page must be rewritten within a certain number of **operations** in
//! its sector. An operation is the erase or the program of one page. Each sector has a **clock** that counts
//! them, and the **age** of a block is the number of operations since its last erase. The driver records
//! operations in the journal before it makes them. Such an advance is a **lease**.
//!
//! One mechanism solves all three problems. A **move** copies a block to a **spare**, which is a block that
//! holds no data, and then writes a journal record with the new map. A move of an old block is a **refresh**.
//! A move that evens out the erase counts is **levelling**. Refreshing and levelling together are **upkeep**.
//!
//! In this folder, a **boot** is the time from one mount to the next, and a **slot** is a row of the map.
//! `plan` makes the decisions and does no I/O. `io` carries them out; start reading it at `io/write.rs`.
//! `docs/internals/design.md` gives the reasons.

pub mod config;
pub mod health;
pub mod plan;
pub mod recent;

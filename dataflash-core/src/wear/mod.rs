//! The wear layer, whose public type is `DataFlash`. It keeps the rewrite rule, levels the wear and replaces
//! blocks that fail.
//!
//! The **rewrite rule** says that each page must be rewritten within a certain number of **operations** in
//! its sector. An operation is the erase or the program of one page. Each sector has a **clock** that counts
//! them, and the **age** of a block is the number of operations since its last erase. The **journal** is a
//! set of pages on the chip that saves the clocks and the **map**, which gives the physical block for each
//! logical block. The driver adds operations to a clock in the journal before it makes them. The operations
//! that it has counted in advance are a **lease**.
//!
//! The rewrite rule, levelling and the replacement of blocks all use one mechanism. A **move** copies a block
//! to a **spare**, which is a block that holds no data, and then writes a journal record with the new map. A
//! move of an old block is a **refresh**. A move that evens out the erase counts is **levelling**. Refreshing
//! and levelling together are **upkeep**.
//!
//! In this folder, a **boot** is the time from one mount to the next, and a **slot** is a row of the map. A
//! **change** is the work of one call that writes. A move is **confirmed** when three journal records hold
//! it. `plan` makes the decisions and does no I/O. `io` carries them out; start reading it at `io/write.rs`.
//! `docs/internals/design.md` gives the reasons.

pub mod config;
pub mod health;
pub mod plan;
pub mod recent;

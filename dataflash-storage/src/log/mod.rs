//! The log appends numbered records to a [ring](crate::ring), and never copies them.
//!
//! Each record has a *sequence number*, of which it stores the low 16 bits. The rest follows from the *base* in the
//! block's header, which is the number that was next when the block was opened. Numbers never repeat, so the log
//! skips all numbers that a torn transaction may have used.
//!
//! A discard only raises the *mark*: readers skip the records with lower numbers. The space comes back when the
//! ring opens their block again.

pub mod cursor;
pub mod zero_fill;

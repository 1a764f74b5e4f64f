//! `Storage` owns the flash and the state of all three regions.
//!
//! It lends them to short-lived views such as `Kv` and `Log`, which do the work within one region. `Storage` itself
//! leads the work that spans regions: a mount, `maintain`, a format, a resize and a purge. The type is in the `io`
//! folder.

pub mod progress;

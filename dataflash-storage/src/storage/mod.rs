//! What concerns all regions together. The `io` folder has the `Storage` type.

pub mod progress;

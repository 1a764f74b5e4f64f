//! Tests across the crates, in one binary so that they link once. Each folder is one layer.

mod chip;
mod files;
mod lifecycle;
mod rings;
mod storage;
mod wear;

//! The bare chip, and the partitions on it.

mod commands;
mod partition;
mod states;
mod update;

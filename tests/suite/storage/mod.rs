//! A whole `Storage`.

mod boots;
mod frozen;
mod layout;
mod lending;
mod lives;
mod maintain;
mod read_only;
mod sweeps;

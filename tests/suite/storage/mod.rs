//! A whole `Storage`.

mod frozen;
mod layout;
mod lending;
mod lives;
mod maintain;
mod read_only;
mod sweeps;

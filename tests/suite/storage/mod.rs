//! A whole `Storage`.

mod frozen;
mod layout;
mod lives;
mod low_supply;
mod maintain;
mod sweeps;

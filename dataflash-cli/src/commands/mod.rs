//! The command line. Each command has a module, with its own arguments.

mod cat;
mod check;
mod cli;
mod convert;
mod create;
mod dump;
mod extract;
mod flash;
mod groups;
mod help;
mod info;
mod kv;
mod list;
mod log;
mod mkdir;
mod problems;
mod put;
mod rm;
mod sim;
mod wear;

pub use cli::Command;

//! The command line. Each command has a module, with its own arguments.

mod cat;
mod check;
mod cli;
mod config;
mod convert;
mod create;
mod dump;
mod extract;
mod flash;
mod folder;
mod groups;
mod help;
mod info;
mod keys;
mod kv;
mod list;
mod log;
mod mkdir;
mod problems;
mod purge;
mod put;
mod rm;
mod selftest;
mod sim;
mod slot;
mod verdict;
mod verify;
mod wear;

pub use cli::Command;

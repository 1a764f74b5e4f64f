//! The simulator, driven with raw bus bytes.
#![cfg(feature = "std")]

mod commands;
mod faults;
mod handles;
mod host;
mod power;
mod referee;
mod registers;

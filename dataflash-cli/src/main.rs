//! The `dataflash` host tool. `docs/host-tool.md` describes it.
//!
//! A folder imports only from those after it: `commands`, `image`, `link`, `values` and `host`.

#![forbid(unsafe_code)]

mod commands;
mod host;
mod image;
mod link;
mod values;

use std::process::ExitCode;

use clap::Parser;

use crate::commands::Command;
use crate::host::{interrupt, text};
use crate::values::WrongCall;

fn main() -> ExitCode {
    match Command::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            text::remark("error", format!("{error:#}"));
            if interrupt::is_pending() {
                ExitCode::from(interrupt::EXIT_STATUS)
            } else if error.is::<WrongCall>() {
                ExitCode::from(WrongCall::EXIT_STATUS)
            } else {
                ExitCode::FAILURE
            }
        }
    }
}

//! The `dataflash` host tool. `docs/host-tool.md` describes it.
//!
//! A folder imports only from those after it: `commands`, `image`, `link`, and then `values` and
//! `host`, which import from none.

#![forbid(unsafe_code)]

mod commands;
mod host;
mod image;
mod link;
mod values;

use std::process::ExitCode;

use clap::Parser;

use crate::commands::Command;
use crate::host::text;
use crate::values::WrongCall;

fn main() -> ExitCode {
    match Command::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            text::remark("error", format!("{error:#}"));
            if error.is::<WrongCall>() { ExitCode::from(WrongCall::EXIT_STATUS) } else { ExitCode::FAILURE }
        }
    }
}

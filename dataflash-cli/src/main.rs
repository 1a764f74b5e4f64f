//! `dataflash`, the command-line tool for AT45 DataFlash chips.
//!
//! The tool builds chip images, writes them to chips in production, and diagnoses chips that come back from
//! the field. It uses the same code as firmware, [`dataflash_core`] and [`dataflash_storage`]. It has been
//! tested only with the simulated chip of [`dataflash_sim`], and not with a real chip.
//!
//! ```text
//! dataflash create assets chip.img --chip at45db161e --kv-blocks 16
//! dataflash flash chip.img serprog:/dev/ttyACM0
//! dataflash dump serprog:/dev/ttyACM0 unit.bin
//! dataflash check unit.bin
//! ```
//!
//! Most commands work on a target. A target is an image file, a dump of a used chip, or a live chip. The tool
//! reaches a live chip through Linux's spidev, through a programmer that speaks flashrom's serprog protocol, or
//! through a board that runs a [`Bridge`](dataflash_core::Bridge). `dataflash --help` lists the commands.
//!
//! # Modules
//!
//! Each module imports only from the modules below it in this list.
//!
//! - [`commands`] has the arguments and the code of each command.
//! - [`image`] finds, reads, builds and writes the data on a chip.
//! - [`link`] connects to a live or simulated chip.
//! - [`values`] converts between the text that users write and the values that are stored.
//! - [`host`] handles the PC's files, its terminal and Ctrl-C.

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

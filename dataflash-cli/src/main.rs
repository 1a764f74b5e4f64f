//! The `dataflash` host tool. `docs/host-tool.md` describes it.

#![forbid(unsafe_code)]

mod commands;
mod host;
mod image;
mod link;
mod values;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

use crate::commands::groups::{Command, Kv, Log};
use crate::commands::{check, convert, create, extract, files, flash, info, kv, wear};
use crate::host::text;
use crate::link::serprog::server;
use crate::values::WrongCall;

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            text::remark("error", format!("{error:#}"));
            ExitCode::from(if error.is::<WrongCall>() { 2 } else { 1 })
        }
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Create(args) => create::run(&args),
        Command::Convert(args) => convert::run(&args),
        Command::List(report) => files::list(&report),
        Command::Extract { target, dir } => extract::run(&target, &dir),
        Command::Cat(at) => files::cat(&at),
        Command::Put { target, src, path, timestamps } => files::put(&target, &src, &path, timestamps),
        Command::Rm(at) => files::remove(&at),
        Command::Mkdir(at) => files::mkdir(&at),
        Command::Info(report) => info::run(&report),
        Command::Check(report) => check::run(&report),
        Command::Wear { report, svg } => wear::run(&report, svg.as_deref()),
        Command::Flash(args) => flash::run(&args),
        Command::Dump { device, file } => flash::dump(&device, &file),
        Command::Kv(Kv::Set { target, key, value, kind }) => kv::set(&target, &key, &value, kind),
        Command::Kv(Kv::Get { report, key, kind }) => kv::get(&report, &key, kind),
        Command::Kv(Kv::List { report, prefix }) => kv::list(&report, prefix.as_deref().unwrap_or_default()),
        Command::Kv(Kv::Rm { target, key }) => kv::remove(&target, &key),
        Command::Log(Log::Read { report, from, kind }) => commands::log::read(&report, from, kind),
        Command::Sim(args) => server::run(&args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "dataflash", &mut script);
            text::write(&script)
        }
    }
}

//! `log read`.

use anyhow::{Result, ensure};
use clap::Subcommand;
use dataflash_storage::Region;
use serde_json::json;

use super::groups::Report;
use super::help::examples;
use super::problems::conclude;
use crate::host::text;
use crate::image::records;
use crate::values::parse;
use crate::values::types::{self, Type};

#[derive(Subcommand)]
pub enum Action {
    /// Print the records with their sequence numbers, oldest first
    #[command(after_help = examples!("log read unit.bin --from 1000 --type f32"))]
    Read {
        #[command(flatten)]
        report: Report,
        /// The first sequence number to print
        #[arg(long, value_name = "N", default_value = "0", value_parser = parse::number)]
        from: u64,
        /// The type of the records; hex shows any
        #[arg(long = "type", value_name = "TYPE", default_value = "hex", ignore_case = true)]
        kind: Type,
    },
}

pub fn run(Action::Read { report, from, kind }: &Action) -> Result<()> {
    let snapshot = report.target.snapshot()?;
    let log = records::log(snapshot.with_region(Region::Log)?, *from)?;
    let records =
        || log.items.iter().map(|(sequence, bytes)| (sequence, kind.decode(bytes), hex::encode(bytes)));
    if report.json {
        let record = |(sequence, value, hex)| json!({ "sequence": sequence, "value": value, "hex": hex });
        text::json(&records().map(record).collect())?;
    } else {
        text::lines(records().map(|(sequence, value, hex)| match value {
            Some(value) => format!("{sequence}  {}", types::plain(&value)),
            None => format!("{sequence}  hex {hex}"),
        }))?;
    }
    conclude(&snapshot.source.name, &log.problems)?;
    let others = records().filter(|(_, value, _)| value.is_none()).count();
    ensure!(others == 0, "{} did not decode as {}", text::count(others, "record"), kind.name());
    Ok(())
}

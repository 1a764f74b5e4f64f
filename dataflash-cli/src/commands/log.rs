//! `log read`.

use std::io::IsTerminal;

use anyhow::{Result, ensure};
use clap::Subcommand;
use dataflash_storage::Region;
use serde_json::{Value, json};

use super::groups::Report;
use super::help::examples;
use super::problems::{conclude, note_rollback};
use crate::host::text;
use crate::image::records;
use crate::values::fields::{self, Fields};
use crate::values::types::{self, Type};
use crate::values::{WrongCall, parse, sheet};

#[derive(Subcommand)]
pub enum Action {
    /// Print the records with their sequence numbers, oldest first
    #[command(after_help = examples!("log read unit.bin --from 1000 --type f32", "log read unit.bin --type u32,f32,string --csv > log.csv"))]
    Read {
        #[command(flatten)]
        report: Report,
        /// The first sequence number to print
        #[arg(long, value_name = "N", default_value = "0", value_parser = parse::number)]
        from: u64,
        /// The type of the records, or of each of their fields; hex shows any, or the rest
        #[arg(
            long = "type",
            value_name = "TYPE,…",
            default_value = "hex",
            ignore_case = true,
            value_delimiter = ','
        )]
        kinds: Vec<Type>,
        /// Print CSV for a spreadsheet: the sequence number, and then the fields
        #[arg(long, conflicts_with = "json")]
        csv: bool,
    },
}

pub fn run(Action::Read { report, from, kinds, csv }: &Action) -> Result<()> {
    let kind = Fields::new(kinds.clone()).map_err(WrongCall::from_error)?;
    let snapshot = report.target.snapshot()?;
    let log = records::log(snapshot.with_region(Region::Log)?, *from)?;
    note_rollback(log.rolled_back);
    let records =
        || log.items.iter().map(|(sequence, bytes)| (sequence, kind.decode(bytes), hex::encode(bytes)));
    if report.json {
        let record = |(sequence, fields, hex): (_, Option<Vec<Value>>, _)| {
            let value = fields.map(fields::to_json);
            json!({ "sequence": sequence, "value": value, "hex": hex, "rolled_back": log.rolled_back })
        };
        text::json(&records().map(record).collect())?;
    } else if *csv {
        let rows = records().map(|(sequence, fields, hex)| match fields {
            Some(fields) => {
                format!("{sequence},{}", kinds.iter().zip(&fields).map(cell).collect::<Vec<_>>().join(","))
            }
            None => format!("{sequence},{}0x{hex}", ",".repeat(kinds.len())),
        });
        if std::io::stdout().is_terminal() {
            text::lines(rows)?;
        } else {
            text::write(rows.map(|row| row + "\n").collect::<String>().as_bytes())?;
        }
    } else {
        text::lines(records().map(|(sequence, fields, hex)| match fields {
            Some(fields) => {
                format!("{sequence}  {}", fields.iter().map(types::plain).collect::<Vec<_>>().join("  "))
            }
            None => format!("{sequence}  hex {hex}"),
        }))?;
    }
    conclude(&snapshot.source.name, &log.problems)?;
    let others = records().filter(|(_, fields, _)| fields.is_none()).count();
    ensure!(others == 0, "{} did not decode as {kind}", text::count(others, "record"));
    Ok(())
}

fn cell((kind, value): (&Type, &Value)) -> String {
    match (kind, value) {
        (Type::Hex | Type::File, _) => format!("0x{}", types::plain(value)),
        (_, Value::String(text)) => sheet::text(text),
        _ => value.to_string(),
    }
}

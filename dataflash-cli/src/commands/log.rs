//! `log read`.

use anyhow::{Result, ensure};
use dataflash_storage::Region;
use serde_json::json;

use super::conclude;
use crate::commands::groups::Report;
use crate::host::text;
use crate::image::records;
use crate::image::snapshot::Snapshot;
use crate::values::types::{self, Type};

pub fn read(report: &Report, from: u64, kind: Type) -> Result<()> {
    let snapshot = Snapshot::take(&report.target)?;
    let log = records::log(snapshot.with_region(Region::Log)?, from)?;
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

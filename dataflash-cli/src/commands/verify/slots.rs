//! Comparing the sectors outside the volume.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::volume_of;
use crate::host::text;
use crate::image::snapshot::Snapshot;
use crate::image::volume::Volume;
use crate::image::{firmware, marks, slot};
use crate::link::mirror::Trust;
use crate::values::parse;

/// Sectors outside the volume, and the firmware that they should hold if it is not the image's.
#[derive(Clone)]
pub struct Slot {
    sectors: Range<u8>,
    file: Option<PathBuf>,
}

pub fn parse_slot(text: &str) -> Result<Slot, String> {
    let (sectors, file) =
        text.split_once('=').map_or((text, None), |(sectors, file)| (sectors, Some(file.into())));
    Ok(Slot { sectors: parse::sectors(sectors)?, file })
}

pub fn difference(
    Slot { sectors, file }: &Slot,
    raw: bool,
    [image, target]: [&Snapshot; 2],
) -> Result<Option<String>> {
    let read = |side: &Snapshot| {
        let Volume { spec, sectors: taken, .. } = volume_of(side)?;
        spec.check_sectors(sectors)?;
        let name = &side.source.name;
        ensure!(
            taken.end <= sectors.start || sectors.end <= taken.start,
            "{name}: its volume is on sectors {taken:?}, so {sectors:?} are no slot"
        );
        slot::read(&side.source.array, *spec, sectors, slot::capacity(*spec, sectors))
    };
    let found = read(target)?;
    let mut expected = match file {
        Some(file) => firmware::read(file, found.len(), raw)?,
        None => read(image)?,
    };
    expected.resize(found.len(), marks::ERASED);
    let first = found.iter().zip(&expected).position(|(found, expected)| found != expected);
    Ok(first.map(|at| format!("slot {sectors:?} differs, first at its byte {at:#x}")))
}

pub fn note_what_is_left_out(image: &Snapshot, slots: &[Slot]) -> Result<()> {
    let (volume, raw) = (volume_of(image)?, image.source.array.whole(Trust::Once)?);
    let is_left_out = |sector: &u8| {
        !volume.sectors.contains(sector)
            && !slots.iter().any(|slot| slot.sectors.contains(sector))
            && !marks::is_blank(&raw[volume.spec.bytes_of(&(*sector..sector + 1))])
    };
    let sectors: Vec<_> = volume.spec.all_sectors().filter(is_left_out).collect();
    if !sectors.is_empty() {
        text::remark(
            "note",
            format!("the image's data in sectors {sectors:?} is not compared; --slot compares it"),
        );
    }
    Ok(())
}

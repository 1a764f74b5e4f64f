//! The spare blocks and the journal's blocks: checking them for other firmware's data, and erasing old
//! copies.

use anyhow::{Result, ensure};
use dataflash_core::Error;

use super::marks;
use super::volume::{Flash, Volume};
use crate::host::text::count;

/// Fails with an explanation if the driver would refuse its first write to this volume.
pub fn check_unused(volume: &Volume) -> Result<()> {
    ensure!(
        volume.has_journal()
            || marks::is_blank(&volume.read_reserved()?)
            || !matches!(volume.flash(&volume.fresh_copy()?).replace(0, &[]), Err(Error::JournalDamaged)),
        "the volume has no journal, but other data lies where its spare blocks or its journal belong, so the driver \
         refuses to write, here and in firmware. Save that data with `dataflash dump`. Then `dataflash convert` makes \
         a clean image of the volume, and `dataflash flash` writes it"
    );
    Ok(())
}

/// Whether a spare or a retired block is not blank.
pub fn hold_bytes(volume: &Volume) -> Result<bool> {
    Ok(!volume.are_blank(volume.data_blocks..volume.blocks.len())?)
}

/// Erases the old copies that block moves have left in the spares. Returns the number of failed blocks that
/// could not be erased.
pub fn purge(flash: &mut Flash) -> Result<u32> {
    let mut number = 0;
    while flash.purge_spare(number)? {
        number += 1;
    }
    Ok(flash.unerased_blocks()?)
}

pub fn unerased(blocks: u32) -> String {
    format!(
        "{} cannot be erased, so someone who reads the chip may find old data there",
        count(blocks as usize, "failed block")
    )
}

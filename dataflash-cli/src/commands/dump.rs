//! `dump`: a chip's raw array goes into a file.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::groups::{DeviceArgs, file_parser};
use crate::host::{file, text};
use crate::image::marks;
use crate::link::array::Array;
use crate::link::mirror::Trust;

/// At most this many unsteady pages are listed.
const NAMED: usize = 32;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    device: DeviceArgs,
    /// The file to write. An earlier one is kept beside it
    #[arg(value_parser = file_parser("the chip comes first: `dataflash dump TARGET unit.bin`"))]
    file: PathBuf,
}

pub fn run(Args { device, file: path }: &Args) -> Result<()> {
    file::check_writable(path)?;
    let source = device.open()?;
    let raw = source.array.whole(Trust::Confirmed)?;
    if let Some(earlier) = file::keep_earlier(path)? {
        text::remark("note", format!("the earlier {} is kept as {}", path.display(), earlier.display()));
    }
    file::replace(path, &raw)?;
    let chip = source.specs.first().filter(|_| source.is_live()).map(|spec| format!("{spec}, "));
    text::lines([format!("{}: {}{} bytes", path.display(), chip.unwrap_or_default(), raw.len())])?;
    if marks::shows_a_journal(&raw) {
        text::remark(
            "note",
            "blocks may have moved, so other littlefs tools show stale files until `dataflash convert`",
        );
    }

    let Array::Live(mirror) = &source.array else { return Ok(()) };
    let pages = mirror.unsteady_pages();
    for page in pages.iter().take(NAMED) {
        text::remark("unsteady", format!("page {page}, at byte {:#x}", page * mirror.spec.page_size));
    }
    ensure!(
        pages.is_empty(),
        "{} kept reading differently, and the dump has their most frequent bytes; a power cut leaves one or two \
         such, so if there are more, check the wiring or lower --spi-hz",
        text::count(pages.len(), "page")
    );
    Ok(())
}

//! `dump`: a chip's raw array goes into a file.

use std::path::PathBuf;

use anyhow::Result;

use super::groups::DeviceArgs;
use crate::host::{file, text};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    device: DeviceArgs,
    /// The file to write
    file: PathBuf,
}

pub fn run(Args { device, file: path }: &Args) -> Result<()> {
    let source = device.read()?;
    file::replace(path, &source.raw)?;
    let chip = source.specs.first().filter(|_| source.is_live()).map(|spec| format!("{spec}, "));
    text::lines([format!("{}: {}{} bytes", path.display(), chip.unwrap_or_default(), source.raw.len())])
}

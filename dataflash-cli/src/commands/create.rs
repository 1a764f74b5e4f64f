//! `create`: a folder and a provisioning file become an image.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use dataflash_core::Part;

use super::folder::{Folder, Found};
use super::groups::{Shape, image_parser};
use super::keys::TypesArg;
use crate::image::builder::Builder;
use crate::image::entry;
use crate::image::littlefs::Item;
use crate::image::records;
use crate::link::spec::Spec;
use crate::values::csv;
use crate::values::parse::{self, Extent};

#[derive(clap::Args)]
pub struct Args {
    /// The folder to pack, or a single file; symlinks are followed
    dir: PathBuf,
    /// The image to write
    #[arg(value_parser = image_parser())]
    image: PathBuf,
    /// The part, such as at45db161e
    #[arg(long, value_parser = parse::chip)]
    chip: Part,
    #[command(flatten)]
    shape: Shape,
    /// Fill the store from a CSV file with the columns key, type and value
    #[arg(long, value_name = "FILE.csv", requires = "kv_blocks")]
    kv: Option<PathBuf>,
    #[command(flatten)]
    types: TypesArg,
    #[command(flatten)]
    folder: Folder,
}

pub fn run(args: &Args) -> Result<()> {
    let (shape, spec) = (&args.shape, Spec::new(args.chip, args.shape.page_size)?);
    let blocks = |extent: Option<Extent>| extent.map_or(0, |extent| extent.blocks(spec.block_size()));
    let sectors = shape.sectors.clone().unwrap_or(spec.all_sectors());
    let mut builder = Builder::new(spec, sectors, blocks(shape.kv_blocks), blocks(shape.log_blocks))?;
    Builder::check_output(&args.image, args.kv.as_deref())?;
    if let Some(path) = &args.kv {
        records::store(&mut builder.storage, &csv::read(path, &args.types.read()?)?)?;
    }

    let found = args.folder.list(&args.dir)?;
    found.iter().try_for_each(|found| entry::check_path(&found.path))?;
    if let Ok(image) = args.image.canonicalize() {
        let packs_itself =
            found.iter().any(|found| found.host_path.canonicalize().is_ok_and(|path| path == image));
        ensure!(!packs_itself, "{} lies in the folder that it is made from", args.image.display());
    }
    builder.check_room(&found.iter().map(|found| (found.path.as_str(), found.len)).collect::<Vec<_>>())?;
    let contents = found.iter().map(Found::content).collect::<Result<Vec<_>>>()?;
    let items = found.iter().zip(&contents).map(|(found, content)| Item {
        path: &found.path,
        content: content.as_deref(),
        time: found.time,
        ..Item::default()
    });
    builder.set_files(&items.collect::<Vec<_>>())?;
    builder.finish(&args.image, None)
}

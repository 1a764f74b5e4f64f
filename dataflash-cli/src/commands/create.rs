//! `create`: a folder and a provisioning file become an image.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use dataflash_core::Part;
use globset::{GlobBuilder, GlobMatcher};
use walkdir::WalkDir;

use super::groups::{Shape, image_parser};
use super::keys::TypesArg;
use crate::host::{file, text};
use crate::image::builder::Builder;
use crate::image::entry::{self, MAX_ENTRIES};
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
    /// Store each file's modification time
    #[arg(long)]
    timestamps: bool,
    /// Leave out what matches, such as .git or '*.tmp'; with a / it is matched against the path within DIR
    #[arg(long, value_name = "GLOB", value_parser = glob)]
    exclude: Vec<GlobMatcher>,
}

/// What is rarely meant to go on a chip.
const CLUTTER: [&str; 5] = [".git", ".svn", ".hg", ".DS_Store", "Thumbs.db"];

fn glob(text: &str) -> Result<GlobMatcher, globset::Error> {
    let text = text.trim_end_matches('/');
    let anywhere = if text.contains('/') { "" } else { "**/" };
    let pattern = format!("{anywhere}{}", text.trim_start_matches("./").trim_start_matches('/'));
    Ok(GlobBuilder::new(&pattern).literal_separator(true).build()?.compile_matcher())
}

struct Found {
    path: String,
    host_path: PathBuf,
    /// `None` for a folder.
    len: Option<u64>,
    time: Option<u64>,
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

    let found = walk(&args.dir, &args.exclude)?;
    for name in CLUTTER {
        if let Some(found) = found.iter().find(|found| found.host_path.ends_with(name)) {
            text::remark("note", format!("{} is packed; --exclude {name} leaves it out", found.path));
        }
    }
    if let Ok(image) = args.image.canonicalize() {
        let packs_itself =
            found.iter().any(|found| found.host_path.canonicalize().is_ok_and(|path| path == image));
        ensure!(!packs_itself, "{} lies in the folder that it is made from", args.image.display());
    }
    builder.check_room(&found.iter().map(|found| (found.path.as_str(), found.len)).collect::<Vec<_>>())?;
    let contents = found.iter().map(|found| found.len.map(|_| file::read(&found.host_path)).transpose());
    let contents = contents.collect::<Result<Vec<_>>>()?;
    let items = found.iter().zip(&contents).map(|(found, content)| Item {
        path: &found.path,
        content: content.as_deref(),
        time: found.time.filter(|_| args.timestamps),
        ..Item::default()
    });
    builder.set_files(&items.collect::<Vec<_>>())?;
    builder.finish(&args.image, None)
}

fn walk(root: &Path, exclude: &[GlobMatcher]) -> Result<Vec<Found>> {
    let used = vec![Cell::new(false); exclude.len()];
    let is_kept = |path: &Path| {
        let relative = path.strip_prefix(root).unwrap_or(path);
        let matching = exclude.iter().zip(&used).filter(|(glob, _)| path != root && glob.is_match(relative));
        matching.map(|(_, used)| used.set(true)).count() == 0
    };
    let steps = WalkDir::new(root).follow_links(true).sort_by_file_name().into_iter();
    let mut found = Vec::new();
    // A broken symlink is an error, which the first filter does not see.
    let steps = steps.filter_entry(|step| is_kept(step.path()));
    for step in steps.filter(|step| step.as_ref().err().and_then(walkdir::Error::path).is_none_or(is_kept)) {
        let (metadata, step) = step.and_then(|step| Ok((step.metadata()?, step))).map_err(explain)?;
        if step.depth() == 0 && metadata.is_dir() {
            continue;
        }
        let shown = step.path().display();
        ensure!(metadata.is_dir() || metadata.is_file(), "{shown} is neither a file nor a folder");
        let relative =
            if step.depth() == 0 { Path::new(step.file_name()) } else { step.path().strip_prefix(root)? };
        let path =
            relative.iter().map(|name| Some(format!("/{}", name.to_str()?))).collect::<Option<String>>();
        let path = path.with_context(|| format!("{shown}: firmware opens only UTF-8 names"))?;
        entry::check_path(&path)?;
        ensure!(
            found.len() < MAX_ENTRIES,
            "{} has more than {MAX_ENTRIES} files and folders",
            root.display()
        );
        let (len, time) = (metadata.is_file().then_some(metadata.len()), file::modified(&metadata));
        found.push(Found { path, host_path: step.into_path(), len, time });
    }
    for (glob, _) in exclude.iter().zip(&used).filter(|(_, used)| !used.get()) {
        text::remark(
            "note",
            format!(
                "nothing within the folder matches --exclude {}",
                glob.glob().glob().trim_start_matches("**/")
            ),
        );
    }
    Ok(found)
}

fn explain(error: walkdir::Error) -> anyhow::Error {
    let path = error.path().unwrap_or(Path::new("a folder"));
    match error.io_error() {
        None => anyhow!("{} is a symlink loop", path.display()),
        Some(cause) if path.is_symlink() => anyhow!("cannot follow the symlink {}: {cause}", path.display()),
        Some(cause) => anyhow!("cannot read {}: {cause}", path.display()),
    }
}

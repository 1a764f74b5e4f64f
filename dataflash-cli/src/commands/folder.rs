//! The files of a folder on the host, as `create` and `put` take them.

use std::cell::Cell;
use std::fs::Metadata;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use globset::{GlobBuilder, GlobMatcher};
use walkdir::WalkDir;

use crate::host::{file, text};
use crate::image::entry::MAX_ENTRIES;

#[derive(clap::Args)]
pub struct Folder {
    /// Store each file's modification time
    #[arg(long)]
    timestamps: bool,
    /// Leave out what matches, such as .git or '*.tmp'; with a / it is matched against the path within the folder
    #[arg(long, value_name = "GLOB", value_parser = glob)]
    exclude: Vec<GlobMatcher>,
}

/// Names that are rarely meant to go on a chip, and so get a note.
const CLUTTER: [&str; 5] = [".git", ".svn", ".hg", ".DS_Store", "Thumbs.db"];

fn glob(text: &str) -> Result<GlobMatcher, globset::Error> {
    let text = text.trim_end_matches('/');
    let anywhere = if text.contains('/') { "" } else { "**/" };
    let pattern = format!("{anywhere}{}", text.trim_start_matches("./").trim_start_matches('/'));
    Ok(GlobBuilder::new(&pattern).literal_separator(true).build()?.compile_matcher())
}

/// A file or a folder of the host.
pub struct Found {
    /// The path within the folder, with a `/` before each name.
    pub path: String,
    pub host_path: PathBuf,
    /// The file's length, or `None` for a folder.
    pub len: Option<u64>,
    pub time: Option<u64>,
}

impl Found {
    /// Reads the file. Returns `None` for a folder.
    pub fn content(&self) -> Result<Option<Vec<u8>>> {
        self.len.map(|_| file::read(&self.host_path)).transpose()
    }
}

impl Folder {
    pub fn time_of(&self, metadata: &Metadata) -> Option<u64> {
        file::modified(metadata).filter(|_| self.timestamps)
    }

    /// What `root` holds, each folder before its content, or `root` itself if it is a file.
    pub fn list(&self, root: &Path) -> Result<Vec<Found>> {
        let found = walk(root, self)?;
        for name in CLUTTER {
            if let Some(found) = found.iter().find(|found| found.host_path.ends_with(name)) {
                text::remark("note", format!("{} is packed; --exclude {name} leaves it out", found.path));
            }
        }
        Ok(found)
    }
}

fn walk(root: &Path, options: &Folder) -> Result<Vec<Found>> {
    let exclude = &options.exclude;
    let used = vec![Cell::new(false); exclude.len()];
    let is_kept = |path: &Path| {
        let relative = path.strip_prefix(root).unwrap_or(path);
        let matching = exclude.iter().zip(&used).filter(|(glob, _)| path != root && glob.is_match(relative));
        matching.map(|(_, used)| used.set(true)).count() == 0
    };
    let steps = WalkDir::new(root).follow_links(true).sort_by_file_name().into_iter();
    let mut found = Vec::new();
    // A broken symlink arrives as an error, which `filter_entry` does not see. It must be possible to exclude
    // it too.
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
        ensure!(
            found.len() < MAX_ENTRIES,
            "{} has more than {MAX_ENTRIES} files and folders",
            root.display()
        );
        let (len, time) = (metadata.is_file().then_some(metadata.len()), options.time_of(&metadata));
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

//! `extract`: every file that can be saved is copied into a folder. Nothing is written outside that folder.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::groups::TargetArgs;
use super::problems::conclude;
use crate::host::text::{self, count};
use crate::image::entry::Entry;
use crate::image::littlefs::{self, Scope};
use crate::image::volume::Volume;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: TargetArgs,
    /// The folder to write to. Files of the same names are replaced
    dir: PathBuf,
}

pub fn run(Args { target, dir: root }: &Args) -> Result<()> {
    let snapshot = target.snapshot()?;
    let filesystem = snapshot.filesystem().or_else(|error| {
        // If both superblocks are lost, the volume has no layout. A search of all its blocks may still find
        // files.
        let volume = snapshot.volume.as_ref().filter(|volume| matches!(volume.layout(), Ok(None)));
        let read = |volume: &Volume| littlefs::read_volume(volume, volume.data_blocks, Scope::All);
        volume.map(read).transpose()?.filter(|remains| !remains.strays.is_empty()).ok_or(error)
    })?;
    fs::create_dir_all(root).with_context(|| format!("cannot create {}", root.display()))?;

    let mut taken: HashSet<_> = filesystem.entries.iter().map(|entry| entry.path.clone()).collect();
    let mut unused = |mut path: String| {
        while !taken.insert(path.clone()) {
            path.push('~');
        }
        path
    };
    let lost = unused("/lost+found".into());
    let tree = filesystem.entries.iter().map(|entry| match entry.damage() {
        Some(_) => (unused(format!("{}.damaged", entry.path)), entry),
        None => (entry.path.clone(), entry),
    });
    let strays = filesystem.strays.iter().map(|entry| (format!("{lost}{}", entry.path), entry));

    let (mut output, mut saved, mut failed) = (Output { root, folders: HashSet::new() }, 0, 0);
    for (path, entry) in tree.chain(strays) {
        if let Err(error) = output.save(&path, entry) {
            text::remark("error", format!("cannot save {path}: {error:#}"));
            failed += 1;
            continue;
        }
        saved += usize::from(entry.content.is_some());
        if entry.renamed {
            text::remark("note", format!("{path} had a name that cannot stand in a path"));
        } else if path != entry.path {
            text::remark("note", format!("saved what was found as {}", &path[1..]));
        }
    }
    text::lines([format!("Extracted {} to {}", count(saved, "file"), root.display())])?;
    conclude(&snapshot.source.name, &filesystem.problems())?;
    ensure!(failed == 0, "{failed} of the files and folders could not be saved");
    Ok(())
}

struct Output<'a> {
    root: &'a Path,
    /// The folders that have been checked, and are not symlinks.
    folders: HashSet<PathBuf>,
}

impl Output<'_> {
    /// Saves a file or a folder, without following any symlink below the root.
    fn save(&mut self, path: &str, entry: &Entry) -> Result<()> {
        let mut host = self.root.to_owned();
        let mut names = path.split('/').skip(1).peekable();
        while let Some(name) = names.next() {
            // On Windows, characters such as `\` and `:` in a littlefs name could lead out of the folder.
            let plain = Path::new(name).components().eq([Component::Normal(name.as_ref())]);
            ensure!(plain && !(cfg!(windows) && name.contains(':')), "the name is not valid on this system");
            host.push(name);
            if (names.peek().is_some() || entry.content.is_none()) && !self.folders.contains(&host) {
                match fs::symlink_metadata(&host) {
                    Ok(old) => ensure!(old.is_dir(), "{} is a symlink or a file", host.display()),
                    Err(_) => fs::create_dir(&host)?,
                }
                self.folders.insert(host.clone());
            }
        }
        let Some(content) = &entry.content else { return Ok(()) };
        // An existing file is removed instead of opened, because it may be a link to a file elsewhere.
        let mut file = File::create_new(&host).or_else(|error| {
            fs::remove_file(&host).map_err(|_| error).and_then(|()| File::create_new(&host))
        })?;
        file.write_all(content)?;
        if let Some(date) = entry.date() {
            file.set_modified(date)?;
        }
        Ok(())
    }
}

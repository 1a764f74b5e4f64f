//! Writes the frozen images that do not exist yet. It never replaces one.

use std::fs::File;
use std::io::{ErrorKind, Write};

use dataflash_sim::Sim;
use dataflash_tests::frozen;

fn main() -> std::io::Result<()> {
    for (model, binary, life, name) in frozen::IMAGES {
        freeze(name, || frozen::make(model, binary, life))?;
    }
    for name in [frozen::RESIZING, frozen::FORMATTING] {
        freeze(name, || frozen::make_with_job(name))?;
    }
    freeze(frozen::RENAMING, frozen::make_renaming)
}

fn freeze(name: &str, make: impl FnOnce() -> Sim<'static>) -> std::io::Result<()> {
    match File::create_new(format!("{}/images/{name}", env!("CARGO_MANIFEST_DIR"))) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => println!("{name} is kept"),
        file => file?.write_all(&miniz_oxide::deflate::compress_to_vec(&make().image(), 9))?,
    }
    Ok(())
}

//! Writes the frozen images that do not exist yet. It never replaces one.

use std::fs::File;
use std::io::{ErrorKind, Write};

use dataflash_tests::frozen;

fn main() -> std::io::Result<()> {
    for (model, binary, life, name) in frozen::IMAGES {
        match File::create_new(format!("{}/images/{name}", env!("CARGO_MANIFEST_DIR"))) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => println!("{name} is kept"),
            file => file?.write_all(&miniz_oxide::deflate::compress_to_vec(
                &frozen::make(model, binary, life).image(),
                9,
            ))?,
        }
    }
    Ok(())
}

//! What the frozen images in `tests/images` hold. They stand for chips in the field, so neither
//! they nor this description may change; a new format version gets a new image.

use dataflash_core::Config;
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Layout, WhenFull};

use crate::contents::Contents;

/// What a chip has been through.
#[derive(Clone, Copy, PartialEq)]
pub enum Life {
    /// One boot, which moved blocks, retired one, and took the rings round.
    Plain,
    /// The same in many boots, with `maintain` after each write, and a bad page in the journal.
    Maintained,
}

/// The chip that each image is a dump of, its life, and its file's name.
pub const IMAGES: [(Model, bool, Life, &str); 3] = [
    (Model::At45db161e, false, Life::Plain, "v1-at45db161e-528.deflate"),
    (Model::At45db041d, true, Life::Plain, "v1-at45db041d-256.deflate"),
    (Model::At45db161e, false, Life::Maintained, "v1-maintained-at45db161e-528.deflate"),
];
/// Their regions.
pub const LAYOUT: Layout = Layout::new().kv_blocks(4).log_blocks(5, WhenFull::Overwrite);
/// The time of `/data/table.bin`, and the value stored with it.
pub const METADATA: (u64, (u16, bool)) = (1_700_000_000, (513, true));

const ROUNDS: u64 = 3_000;

/// It depends on no crate's random numbers, and compresses.
fn pattern(seed: u64, len: usize) -> Vec<u8> {
    (0..len as u64).map(|at| (at * 7 + at / 251 + seed) as u8).collect()
}

/// The files, keys and log records that every image holds.
pub fn contents() -> Contents {
    let files = [("/data/table.bin", pattern(1, 20_000)), ("/empty", vec![]), ("/größe.txt", pattern(2, 40))];
    Contents {
        files: files.map(|(path, content)| (path.to_owned(), content)).into(),
        keys: (ROUNDS - 20..ROUNDS - 1)
            .map(|round| (format!("key/{}", round % 20), pattern(round, 30)))
            .collect(),
        log: (ROUNDS - 15..ROUNDS).map(|round| (round, pattern(round, 25))).collect(),
    }
}

/// A chip on which the power failed between the two commits of a rename from `inbox/job` to `done/job`.
pub const RENAMING: &str = "v1-renaming-at45db041e-264.deflate";

/// Makes that chip. Its folders are new pairs, and the copy has its receipt.
pub fn make_renaming() -> Sim<'static> {
    let sim = crate::chip(Model::At45db041e);
    let mut storage = crate::store(&sim, Config::new(), LAYOUT);
    let mut files = storage.files();
    files.create_dir_all("inbox").and_then(|()| files.create_dir_all("done")).unwrap();
    files.replace("inbox/job", b"").and_then(|()| files.replace("inbox/next", b"")).unwrap();
    sim.cut_power(Cut::InOperation(0), Tear::Finished);
    files.rename("inbox/job", "done/job").unwrap_err();
    sim.fork()
}

/// A chip with the [`contents`], on which the power failed in a resize to [`RESIZED`].
pub const RESIZING: &str = "v2-resizing-at45db041d-256.deflate";
/// Both rings grow, so the files shrink.
pub const RESIZED: Layout = Layout::new().kv_blocks(6).log_blocks(9, WhenFull::Overwrite);
/// The same chip, on which the power failed in a format of the store.
pub const FORMATTING: &str = "v2-formatting-at45db041d-256.deflate";

/// Makes one of those two.
pub fn make_with_job(name: &str) -> Sim<'static> {
    let sim = make(Model::At45db041d, true, Life::Plain);
    sim.cut_power(Cut::InOperation(if name == RESIZING { 90 } else { 6 }), Tear::Partial);
    match name {
        RESIZING => crate::store(&sim, Config::new(), RESIZED).resize().unwrap_err(),
        _ => crate::store(&sim, Config::new(), LAYOUT)
            .format_region(dataflash_storage::Region::Kv)
            .unwrap_err(),
    };
    sim.fork()
}

/// An AT45DB161E as other firmware left it: littlefs 2.1 in blocks of 4096 bytes, on 512 bytes of each page. Its file
/// `etc/settings` holds `boots=199`.
pub fn foreign_chip() -> Sim<'static> {
    let sim = crate::chip(Model::At45db161e);
    let image = miniz_oxide::inflate::decompress_to_vec(include_bytes!("../images/foreign-2.1-4096.deflate"))
        .unwrap();
    image.chunks(512).enumerate().for_each(|(page, bytes)| sim.poke(page * 528, bytes));
    sim
}

/// Gives a chip that life.
pub fn make(model: Model, binary: bool, life: Life) -> Sim<'static> {
    let sim = Sim::new(dataflash_sim::Config::new(model).binary_pages(binary));
    sim.fail_programs(0);
    if life == Life::Maintained {
        sim.stick_bit(sim.pages() - 5, 100, 0, true);
    }
    let mut storage = crate::store(&sim, Config::new(), LAYOUT);
    storage.files().create_dir_all("data").unwrap();
    for (path, content) in contents().files {
        let attributes = dataflash_storage::Attributes::new().time(METADATA.0).app(&METADATA.1);
        storage.files().replace_with(&path, attributes, |file| file.write(&content)).unwrap();
    }
    storage.flash().refresh().unwrap();
    for round in 0..ROUNDS {
        storage.kv().set_raw(&format!("key/{}", round % 20), &pattern(round, 30)).unwrap();
        storage.log().append_raw(&pattern(round, 25)).unwrap();
        if life == Life::Maintained {
            if round % 7 == 0 {
                storage = crate::store(&sim, Config::new(), LAYOUT);
            }
            while storage.maintain().unwrap() {}
        }
    }
    storage.kv().remove("key/19").unwrap();
    storage.log().discard_before(ROUNDS - 15).unwrap();
    sim.fork()
}

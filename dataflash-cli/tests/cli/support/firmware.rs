//! What firmware does with the tool's images, on a simulated chip.

use dataflash_core::geometry::Any;
use dataflash_core::{Config, DataFlash, Spi};
use dataflash_sim::{BusError, Model, Sim};
use dataflash_storage::{Error, Layout, WhenFull};

use super::{Scratch, Tree, noise};

pub type Storage<'a> = dataflash_storage::Storage<Spi<dataflash_sim::Spi<'a>, dataflash_sim::Delay<'a>>, Any>;
pub type Result<T> = std::result::Result<T, Error<BusError>>;

pub const REGIONS: &str = "--kv-blocks 4 --log-blocks 5";
pub const LAYOUT: Layout = Layout::new().kv_blocks(4).log_blocks(5, WhenFull::Overwrite);
/// The lowest limit, so that blocks move soon.
pub const EAGER: Config = Config::new().rewrite_limit(4096);

pub fn chip(model: Model, image: &[u8]) -> Sim<'static> {
    let sim = Sim::new(dataflash_sim::Config::new(model).binary_pages(image.len().is_power_of_two()));
    sim.load(image).unwrap();
    sim
}

pub fn small_chip(image: &[u8]) -> Sim<'static> {
    chip(Model::At45db011d, image)
}

pub fn boot<'a>(sim: &'a Sim<'_>, config: Config, layout: Layout) -> Storage<'a> {
    Storage::new(DataFlash::with_config(Spi::new(sim.spi(), sim.delay()), Any, config), layout)
}

/// Every file, verified, and every folder.
pub fn tree(storage: &mut Storage<'_>) -> Result<Tree> {
    let (mut tree, mut folders) = (Tree::new(), vec![String::new()]);
    while let Some(folder) = folders.pop() {
        let mut entries = Vec::new();
        storage.files().list(&folder, |entry| {
            entries.push((format!("{folder}{}", entry.name), entry.is_dir, entry.len))
        })?;
        for (path, is_dir, len) in entries {
            let mut content = vec![0; len as usize];
            if is_dir {
                folders.push(format!("{path}/"));
            } else {
                storage.files().read(&path, &mut content)?;
            }
            tree.insert(path, (!is_dir).then_some(content));
        }
    }
    Ok(tree)
}

/// Rewrites a file until static blocks have had to move, and removes it.
pub fn wear(storage: &mut Storage<'_>) {
    for round in 0..400 {
        storage.files().replace("hot", &noise(round, 3000)).unwrap();
    }
    storage.files().remove("hot").unwrap();
}

/// Beside `a.img`, makes `used.bin`: the same files after long use, with two keys and 30 records.
pub fn used_dump() -> Scratch {
    let dir = Scratch::with_image(REGIONS);
    let sim = small_chip(&dir.read("a.img"));
    let mut storage = boot(&sim, EAGER, LAYOUT);
    storage.kv().set("serial", "WS-0042").unwrap();
    storage.kv().set("boots", &300u32).unwrap();
    for number in 0..30 {
        storage.log().append(&format!("record {number:02}")).unwrap();
    }
    storage.log().discard_before(3).unwrap();
    wear(&mut storage);
    dir.write("used.bin", sim.image());
    assert!(dir.json("info used.bin")["health"]["moved_blocks"].as_u64().unwrap() > 0);
    dir
}

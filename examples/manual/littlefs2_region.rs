//! Runs littlefs2's `Filesystem` on the file region of a `Storage`. See `docs/littlefs2.md`.

use dataflash_core::{DataFlash, Spi, geometry::At45db161};
use dataflash_sim::{Config, Model, Sim};
use dataflash_storage::littlefs2::{fs::Filesystem, path};
use dataflash_storage::{Attributes, Layout, Littlefs2Metadata, Storage};

const LAYOUT: Layout = Layout::new().kv_blocks(16);
const BLOCKS: usize = LAYOUT.file_blocks::<At45db161>(dataflash_core::Config::new());

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let chip = Sim::new(Config::new(Model::At45db161e));
    let flash = DataFlash::new(Spi::new(chip.spi(), chip.delay()), At45db161);
    let mut storage: Storage<_, _> = Storage::new(flash, LAYOUT);

    let mut device = storage.littlefs2::<BLOCKS>()?;
    let result = Filesystem::mount_and_then(&mut device, |fs| {
        let attributes = Attributes::new().time(1_800_000_000).app(&3u8);
        fs.write_with_metadata(path!("motd"), b"hello", attributes)?;
        assert_eq!(fs.read_verified(path!("motd"), &mut [0; 16])?, b"hello");
        assert_eq!(fs.app_metadata(path!("motd"))?, Some(3u8));
        Ok(())
    });
    if result.is_err() {
        return Err(format!("{result:?}, caused by {:?}", device.take_error()).into());
    }

    assert_eq!(storage.files().stat("motd")?.time, Some(1_800_000_000));
    println!("`Files` sees the file that littlefs2 wrote.");
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}

//! Keeps littlefs2's `Filesystem` mounted on a whole chip. See `docs/littlefs2.md`.

use dataflash_core::{DataFlash, Spi, geometry::At45db161};
use dataflash_sim::{Config, Model, Sim};
use dataflash_storage::Littlefs2;
use dataflash_storage::littlefs2::{fs::Filesystem, io, object_safe::DynFilesystem, path};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // In firmware, use a `StaticCell` in place of each `Box::leak`.
    let chip = Box::leak(Box::new(Sim::new(Config::new(Model::At45db161e))));
    let flash = DataFlash::new(Spi::new(chip.spi(), chip.delay()), At45db161);
    let device = Littlefs2::<_, _, 488>::new(flash)?.on_error(|error| eprintln!("flash: {error}"));

    let device = Box::leak(Box::new(device));
    let memory = Box::leak(Box::new(Filesystem::allocate()));
    let mounted = Filesystem::mount_or_else(memory, device, |error, device, _| match error {
        io::Error::CORRUPTION => Filesystem::format(device), // the chip is blank or damaged
        _ => Err(error),
    });
    let fs: &'static dyn DynFilesystem = Box::leak(Box::new(mounted.expect("it mounts")));
    assert_eq!(fs.write(path!("counter"), &[1]), Ok(()));
    println!("littlefs2 has written a file, and stays mounted.");
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}

//! Shares one async `Storage` between two tasks. See `docs/async.md`.

use dataflash_core::asynch::{Bus, DataFlash};
use dataflash_core::{Spi, geometry::At45db161};
use dataflash_sim::{Config, Model, Sim};
use dataflash_storage::{Error, Layout, WhenFull, asynch::Storage};
use embassy_futures::{block_on, join::join};
use embassy_sync::{blocking_mutex::raw::NoopRawMutex, mutex::Mutex};

type Shared<B> = Mutex<NoopRawMutex, Storage<B, At45db161>>;

async fn log_sample<B: Bus>(shared: &Shared<B>, sample: f32) -> Result<u64, Error<B::Error>> {
    shared.lock().await.log().append(&sample).await
}

async fn count_press<B: Bus>(shared: &Shared<B>) -> Result<u32, Error<B::Error>> {
    // Hold the lock from the read to the write, so that no other task changes the key in between.
    let mut storage = shared.lock().await;
    let presses = storage.kv().get::<u32>("presses").await?.unwrap_or(0) + 1;
    storage.kv().set("presses", &presses).await?;
    Ok(presses)
}

fn main() {
    let chip = Sim::new(Config::new(Model::At45db161e));
    let flash = DataFlash::new(Spi::new(chip.spi(), chip.delay()), At45db161);
    let layout = Layout::new().kv_blocks(4).log_blocks(8, WhenFull::Overwrite);
    let shared = Mutex::new(Storage::new(flash, layout));

    let results = block_on(join(log_sample(&shared, 21.5), count_press(&shared)));
    assert_eq!(results, (Ok(0), Ok(1)));
    println!("One task has logged a sample, and the other has counted a press.");
}

#[test]
fn runs() {
    main();
}

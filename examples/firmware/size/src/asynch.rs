//! The calls of the blocking rows, on the async types. They are only linked.

use core::hint::black_box;
use core::task::Poll;

use dataflash_core::geometry::At45db161;
use dataflash_core::{Spi, asynch::DataFlash};
use dataflash_storage::{Cursor, Layout, WhenFull, asynch::Storage};
use embedded_hal::spi::{ErrorKind, Operation};
use static_cell::ConstStaticCell;

use crate::Wire;

type Value = (u32, i16, bool);

/// Ready or not, as far as the optimiser can tell.
pub async fn interrupt() {
    core::future::poll_fn(|_| if black_box(true) { Poll::Ready(()) } else { Poll::Pending }).await;
}

impl embedded_hal_async::spi::SpiDevice for Wire {
    async fn transaction(&mut self, operations: &mut [Operation<'_, u8>]) -> Result<(), ErrorKind> {
        interrupt().await;
        embedded_hal::spi::SpiDevice::transaction(self, operations)
    }
}

impl embedded_hal_async::delay::DelayNs for Wire {
    async fn delay_ns(&mut self, ns: u32) {
        interrupt().await;
        embedded_hal::delay::DelayNs::delay_ns(self, ns);
    }

    async fn delay_us(&mut self, us: u32) {
        interrupt().await;
        embedded_hal::delay::DelayNs::delay_us(self, us);
    }
}

/// Makes each call once, from one task.
pub fn link() {
    static STORAGE: ConstStaticCell<Storage<Spi<Wire, Wire>, At45db161>> =
        ConstStaticCell::new(Storage::new(DataFlash::new(Spi::new(Wire, Wire), At45db161), Layout::new()));
    let (storage, value) = (black_box(STORAGE.take()), black_box(&(0, 0, false)));
    embassy_futures::block_on(async {
        storage.set_layout(black_box(Layout::new().kv_blocks(3).log_blocks(8, WhenFull::Overwrite)));
        black_box(&storage.mount().await);
        black_box(&storage.kv().get::<Value>(black_box("")).await);
        black_box(&storage.kv().set::<Value>(black_box(""), value).await);
        black_box(&storage.kv().remove(black_box("")).await);
        black_box(&storage.log().append::<Value>(value).await);
        black_box(&storage.log().read::<Value>(black_box(&mut Cursor::oldest())).await);
        black_box(&storage.log().discard_before(black_box(0)).await);
        #[cfg(feature = "async-files")]
        {
            let (mut files, path) = (storage.files(), black_box(""));
            black_box(&files.read(path, black_box(&mut [])).await);
            black_box(&files.replace(path, black_box(&[])).await);
            black_box(&files.append(path, black_box(&[])).await);
            black_box(&files.stat(path).await);
            black_box(&files.list(path, black_box((|_| ()) as fn(dataflash_storage::DirEntry<'_>))).await);
            black_box(&files.create_dir_all(path).await);
            black_box(&files.rename(path, black_box("")).await);
            black_box(&files.remove(path).await);
        }
        let flash = storage.flash();
        black_box(&flash.mount().await);
        black_box(&flash.read(black_box(0), black_box(&mut [])).await);
        black_box(&flash.write(black_box(0), black_box(&[])).await);
        black_box(&flash.erase(black_box(0), black_box(0)).await);
        black_box(&flash.maintain().await);
    });
}

//! The type that owns the flash and all three regions.

mod format;
mod lend;
mod purge;
mod resize;

use dataflash_core::geometry::Geometry;

use super::ring::Ring;
use super::{Bus, Chip, DataFlash, FileState, Kv, Log, PartitionHost, Result, Volume, bisync};
use crate::kv::index::{Index, IndexEntry, IndexState};
use crate::ring::RingState;
use crate::storage::progress::PurgeProgress;
use crate::{Error, Layout, Region};

/// Files, keys and a log on one `DataFlash`.
///
/// It borrows nothing and its constructor is `const`, so it can live in a struct or a static.
///
/// - `KEYS` is the most keys that the store can hold. Each takes 14 bytes of RAM. A store that
///   already has more can be read, and keys can be removed from it.
/// - `CACHE` is the buffer of the file being written, in pages: 1, 2, 4 or 8. A larger one is faster
///   for a large file that is written in small pieces. It may change between firmware versions.
pub struct Storage<B, G: Geometry, const KEYS: usize = 64, const CACHE: usize = 1> {
    pub(crate) volume: Volume<B, G>,
    pub(crate) files: FileState<G, CACHE>,
    kv: RingState,
    index: heapless::Vec<IndexEntry, KEYS>,
    index_state: IndexState,
    log: RingState,
    purge: PurgeProgress,
}

#[bisync]
impl<B: Bus, G: Geometry, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    /// Creates the storage. This sends nothing to the chip.
    pub const fn new(flash: DataFlash<B, G>, layout: Layout) -> Self {
        Self {
            volume: Volume::new(flash, layout),
            files: FileState::NEW,
            kv: RingState::NEW,
            index: heapless::Vec::new(),
            index_state: IndexState::NEW,
            log: RingState::NEW,
            purge: PurgeProgress::NEW,
        }
    }

    /// Sets another layout, such as the result of [`stored_layout`](Self::stored_layout), and closes all file
    /// handles. The next call checks the layout against the chip, as it does after [`new`](Self::new).
    ///
    /// A static that is built with the default `Layout` and `Config` is all zeros, so it takes no space in the
    /// MCU's flash. Use this call to give such a static its real layout.
    pub fn set_layout(&mut self, layout: Layout) {
        self.volume.set_layout(layout);
        self.close_regions();
    }

    /// Opens all regions, and formats those that are blank. A layout that differs from the one on
    /// the chip is refused with nothing written. A format that was interrupted is finished.
    ///
    /// Each region also opens at its first use. So if one is damaged, the others still work.
    ///
    /// This call links the code of all regions. Firmware that uses only some of them is smaller if it calls their own
    /// `mount` and `maintain`, such as [`Kv::mount`].
    pub async fn mount(&mut self) -> Result<(), B> {
        let sizes = self.volume.open().await?;
        for &region in &Region::ALL {
            if !sizes.blocks(region).is_empty() {
                self.mount_region(region).await?;
            }
        }
        Ok(())
    }

    async fn mount_region(&mut self, region: Region) -> Result<(), B> {
        match region {
            #[cfg(feature = "files")]
            Region::Files => self.mount_files().await,
            #[cfg(not(feature = "files"))]
            Region::Files => Ok(()),
            Region::Kv => self.kv().mount().await,
            Region::Log => self.log().mount().await,
        }
    }

    /// Does one step of the work that a later call would otherwise wait for. Returns `false` if nothing was left to
    /// do. A step moves, erases or compacts a block, writes to the driver's journal, opens a region, or continues a
    /// format.
    ///
    /// You never have to call `maintain`. To keep other calls short, call it until it returns `false`, both after
    /// the mount and whenever the firmware is idle. On a device that only boots and calls `maintain`, it soon stops
    /// writing. `docs/latency.md` in the repository has an example, and `docs/performance.md` has the times.
    ///
    /// A log that overwrites loses its oldest block here, instead of in the append that would need it.
    pub async fn maintain(&mut self) -> Result<bool, B> {
        let sizes = self.volume.open().await?;
        if self.maintain_volume().await? {
            return Ok(true);
        }
        for &region in &Region::ALL {
            let step = match region {
                _ if sizes.blocks(region).is_empty() => continue,
                #[cfg(feature = "files")]
                Region::Files => self.maintain_files().await,
                #[cfg(not(feature = "files"))]
                Region::Files => continue,
                Region::Kv => self.kv().maintain_ring().await.map_err(Error::from),
                Region::Log => self.log().maintain_ring().await.map_err(Error::from),
            };
            match step {
                // Skip a damaged region, so that the other regions are still maintained. A call on the damaged
                // region reports the error.
                Ok(false) | Err(Error::Unreadable(_) | Error::ForeignFilesystem { .. } | Error::Damaged) => {}
                step => return step,
            }
        }
        Ok(false)
    }

    /// The key-value store.
    pub fn kv(&mut self) -> Kv<'_, B, G> {
        Kv {
            ring: Ring { volume: &mut self.volume, state: &mut self.kv, region: Region::Kv },
            index: Index { entries: &mut self.index, state: &mut self.index_state },
        }
    }

    /// The record log.
    pub fn log(&mut self) -> Log<'_, B, G> {
        Log { ring: Ring { volume: &mut self.volume, state: &mut self.log, region: Region::Log } }
    }

    /// The driver below the storage, for calls such as `health`, `refresh` and `sleep`. Erasing or writing through
    /// the driver destroys stored data.
    pub fn flash(&mut self) -> &mut DataFlash<B, G> {
        &mut self.volume.flash
    }

    /// Gives back the flash. There is nothing to flush.
    pub fn release(self) -> DataFlash<B, G> {
        self.volume.flash
    }

    /// Returns the layout that is stored on the chip, or `None` if the chip names no layout. Nothing is written.
    ///
    /// The chip does not store [`WhenFull`](crate::WhenFull), so the result always has `Refuse`. If your log
    /// overwrites, set that again with [`Layout::when_full`].
    pub async fn stored_layout(&mut self) -> Result<Option<Layout>, B> {
        Ok(self.volume.stored_sizes().await?.map(|sizes| sizes.layout()))
    }

    /// Makes each region open again at its next use.
    fn close_regions(&mut self) {
        self.files.forget();
        self.kv.unload();
        self.log.unload();
        self.purge = PurgeProgress::NEW;
    }
}

#[bisync(AFIT)]
impl<B: Bus, G: Geometry, const KEYS: usize, const CACHE: usize> PartitionHost
    for Storage<B, G, KEYS, CACHE>
{
    type Bus = B;
    type Geometry = G;

    async fn chip_for(
        &mut self,
        sectors: core::ops::Range<u8>,
    ) -> core::result::Result<&mut Chip<B, G>, dataflash_core::Error<B::Error>> {
        self.flash().chip_for(sectors).await
    }
}

//! Lending the chip to code that may change any of it.

use dataflash_core::geometry::Geometry;

use super::{Bus, Storage};

impl<B: Bus, G: Geometry, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    /// Lends out the bus, such as to `dataflash_core::Bridge`. The borrower may change the whole chip.
    ///
    /// Before this call returns, the storage forgets what it knew of the chip, and closes all file handles. The
    /// next call therefore checks the layout and mounts again, even if the borrower's future was dropped.
    ///
    /// A [`Cursor`](crate::Cursor) remembers a place in the old log. Renew it with `Cursor::at(cursor.sequence())`.
    pub fn lend_bus(&mut self) -> &mut B {
        self.set_layout(self.volume.layout);
        self.volume.flash.lend_bus()
    }
}

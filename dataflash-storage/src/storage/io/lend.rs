//! Lending the chip to code that may change any of it.

use dataflash_core::geometry::Geometry;

use super::{Bus, Storage};

impl<B: Bus, G: Geometry, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    /// Lends out the bus, such as to `dataflash_core::Bridge`. The borrower may change the whole chip.
    ///
    /// The storage forgets the chip before this call returns, and any open handle is closed. So the next call
    /// checks the layout and mounts afresh however the loan ends, also when a future is dropped.
    ///
    /// A [`Cursor`](crate::Cursor) remembers a place in the old log. Renew it with `Cursor::at(cursor.sequence())`.
    pub fn lend_bus(&mut self) -> &mut B {
        self.set_layout(self.volume.layout);
        self.volume.flash.lend_bus()
    }
}

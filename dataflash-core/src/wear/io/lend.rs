//! Lending the chip to code that may change any of it.

use super::{Bus, DataFlash, Recent};
use crate::geometry::Geometry;

impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Lends out the bus, such as to a `Bridge`. The borrower may change the whole chip, and leave it in any state.
    ///
    /// The driver forgets the chip before this call returns. So the next call mounts afresh however the loan ends,
    /// also when a future is dropped. If the flash belongs to a `Storage`, call `Storage::lend_bus` instead.
    pub fn lend_bus(&mut self) -> &mut B {
        self.validity.lose();
        self.torn_pages = Recent::EMPTY;
        self.chip.lend_bus()
    }
}

//! Lending the chip to code that may change any of it.

use super::{Bus, DataFlash, Recent};
use crate::geometry::Geometry;

impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Lends out the bus, such as to a `Bridge`. The borrower may change the whole chip, and leave it in any state.
    ///
    /// The driver drops all that it knows about the chip before this call returns. The next call therefore
    /// mounts again, even if the borrower's future is dropped. If the flash belongs to a `Storage`, call
    /// `Storage::lend_bus` instead.
    pub fn lend_bus(&mut self) -> &mut B {
        self.validity.lose();
        self.torn_pages = Recent::EMPTY;
        self.chip.lend_bus()
    }
}

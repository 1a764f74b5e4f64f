//! A bus on which a test can change, drop or react to each frame that goes to the chip.

use dataflash_core::{Bus, Lanes};
use dataflash_sim::BusError;

use crate::SimBus;

/// The closure gets the header and the data of each frame that writes, and says whether the frame arrives.
pub struct TamperedBus<'a, F>(SimBus<'a>, F);

impl<'a, F: FnMut(&mut [u8], &mut [u8]) -> bool> TamperedBus<'a, F> {
    /// A bus to `sim`.
    pub fn new(sim: &'a dataflash_sim::Sim<'_>, tamper: F) -> Self {
        Self(crate::bus(sim), tamper)
    }
}

impl<F: FnMut(&mut [u8], &mut [u8]) -> bool> Bus for TamperedBus<'_, F> {
    type Error = BusError;

    fn write(&mut self, header: &[u8], lanes: Lanes, data: &[u8]) -> Result<(), BusError> {
        let (mut header, mut data) = (header.to_vec(), data.to_vec());
        if self.1(&mut header, &mut data) { self.0.write(&header, lanes, &data) } else { Ok(()) }
    }

    fn read(&mut self, header: &[u8], lanes: Lanes, data: &mut [u8]) -> Result<(), BusError> {
        self.0.read(header, lanes, data)
    }

    fn delay_us(&mut self, us: u32) {
        self.0.delay_us(us);
    }
}

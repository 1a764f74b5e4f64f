//! The calls that are measured, on an AT45DB161 behind an SPI device that the optimiser cannot
//! see into. The `flash` binary links them, and the `stack` binary runs them.

#![no_std]

#[cfg(feature = "asynch")]
pub mod asynch;
#[cfg(feature = "driver")]
pub mod calls;

use core::hint::black_box;

use embedded_hal::delay::DelayNs;
use embedded_hal::spi::{ErrorKind, ErrorType, Operation, SpiDevice};

unsafe extern "Rust" {
    // Each binary defines these.
    safe fn wire_transaction(operations: &mut [Operation<'_, u8>]) -> Result<(), ErrorKind>;
    safe fn wire_delay(ns: u64);
}

/// Stands for a HAL's SPI device and delay.
pub struct Wire;

impl ErrorType for Wire {
    type Error = ErrorKind;
}

impl SpiDevice for Wire {
    #[inline(never)]
    fn transaction(&mut self, operations: &mut [Operation<'_, u8>]) -> Result<(), ErrorKind> {
        black_box(wire_transaction as fn(_) -> _)(operations)
    }
}

impl DelayNs for Wire {
    #[inline(never)]
    fn delay_ns(&mut self, ns: u32) {
        black_box(wire_delay as fn(_))(ns.into());
    }

    #[inline(never)]
    fn delay_us(&mut self, us: u32) {
        black_box(wire_delay as fn(_))(u64::from(us) * 1000);
    }
}

/// What a firmware has without the driver: one frame and one delay.
#[inline(never)]
pub fn baseline() -> Result<(), ErrorKind> {
    Wire.delay_us(black_box(1));
    Wire.transaction(black_box(&mut []))
}

//! Links a `Bridge`, blocking or async, on a port that the optimiser cannot see into. It is never run.

#![no_std]
#![no_main]

use core::hint::black_box;

use cortex_m as _;
use dataflash_core::Spi;
use embedded_io::{ErrorKind, ErrorType};
use size::Wire;

#[path = "../unwired.rs"]
mod unwired;

/// Stands for a HAL's UART.
struct Uart;

#[inline(never)]
fn opaque(bytes: *const u8, len: usize) -> Result<usize, ErrorKind> {
    black_box((bytes, len));
    black_box(Ok(0))
}

impl ErrorType for Uart {
    type Error = ErrorKind;
}

impl embedded_io::Read for Uart {
    fn read(&mut self, bytes: &mut [u8]) -> Result<usize, ErrorKind> {
        opaque(bytes.as_mut_ptr(), bytes.len())
    }
}

impl embedded_io::Write for Uart {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, ErrorKind> {
        opaque(bytes.as_ptr(), bytes.len())
    }

    fn flush(&mut self) -> Result<(), ErrorKind> {
        self.write(&[]).map(drop)
    }
}

impl embedded_io_async::Read for Uart {
    async fn read(&mut self, bytes: &mut [u8]) -> Result<usize, ErrorKind> {
        size::asynch::interrupt().await;
        opaque(bytes.as_mut_ptr(), bytes.len())
    }
}

impl embedded_io_async::Write for Uart {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, ErrorKind> {
        size::asynch::interrupt().await;
        opaque(bytes.as_ptr(), bytes.len())
    }

    async fn flush(&mut self) -> Result<(), ErrorKind> {
        self.write(&[]).await.map(drop)
    }
}

#[cortex_m_rt::entry]
fn main() -> ! {
    black_box(&size::baseline());
    let (mut bus, buffer) = (black_box(Spi::new(Wire, Wire)), black_box(&mut [][..]));
    if cfg!(feature = "async-bridge") {
        let mut bridge = dataflash_core::asynch::Bridge::new(&mut bus, buffer);
        black_box(&embassy_futures::block_on(bridge.serve(&mut Uart)));
    } else {
        black_box(&dataflash_core::Bridge::new(&mut bus, buffer).serve(&mut Uart));
    }
    unwired::halt()
}

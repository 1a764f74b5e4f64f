//! The MPS2 board's first UART, and a pair of RTT channels, as embedded-io streams.
//!
//! A HAL's UART is such a stream already. `Rtt` is the part to copy.

use core::convert::Infallible;

use embedded_io::{ErrorType, Read, ReadReady, Write};
use rtt_target::{DownChannel, UpChannel};

pub struct Rtt {
    up: UpChannel,
    down: DownChannel,
    /// A down channel cannot be asked whether it is empty, so `read_ready` takes one byte from it.
    peeked: Option<u8>,
}

impl Rtt {
    pub fn new(up: UpChannel, down: DownChannel) -> Self {
        Self { up, down, peeked: None }
    }
}

impl ErrorType for Rtt {
    type Error = Infallible;
}

impl ReadReady for Rtt {
    fn read_ready(&mut self) -> Result<bool, Infallible> {
        let mut byte = [0];
        if self.peeked.is_none() && self.down.read(&mut byte) == 1 {
            self.peeked = Some(byte[0]);
        }
        Ok(self.peeked.is_some())
    }
}

impl Read for Rtt {
    fn read(&mut self, bytes: &mut [u8]) -> Result<usize, Infallible> {
        let [first, rest @ ..] = bytes else { return Ok(0) };
        loop {
            if let Some(byte) = self.peeked.take() {
                *first = byte;
                return Ok(1 + self.down.read(rest));
            }
            self.read_ready()?;
        }
    }
}

impl Write for Rtt {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        Ok(self.up.write(bytes))
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

/// A CMSDK APB UART.
pub struct Uart(());

#[derive(Clone, Copy)]
enum Register {
    Data = 0x4000_4000,
    State = 0x4000_4004,
    Control = 0x4000_4008,
    BaudDivider = 0x4000_4010,
}

impl Uart {
    const TX_FULL: u32 = 1;
    const RX_FULL: u32 = 2;
    const TX_AND_RX_ENABLED: u32 = 3;

    pub fn new() -> Self {
        let mut uart = Self(());
        uart.set(Register::BaudDivider, 25_000_000 / 115_200);
        uart.set(Register::Control, Self::TX_AND_RX_ENABLED);
        uart
    }

    fn get(&mut self, register: Register) -> u32 {
        // SAFETY: the board has this register, and nothing else uses the UART.
        unsafe { (register as usize as *const u32).read_volatile() }
    }

    fn set(&mut self, register: Register, value: u32) {
        // SAFETY: as in `get`.
        unsafe { (register as usize as *mut u32).write_volatile(value) }
    }
}

impl ErrorType for Uart {
    type Error = Infallible;
}

impl ReadReady for Uart {
    fn read_ready(&mut self) -> Result<bool, Infallible> {
        Ok(self.get(Register::State) & Self::RX_FULL != 0)
    }
}

impl Read for Uart {
    fn read(&mut self, bytes: &mut [u8]) -> Result<usize, Infallible> {
        let Some(first) = bytes.first_mut() else { return Ok(0) };
        while !self.read_ready()? {}
        *first = self.get(Register::Data) as u8;
        Ok(1)
    }
}

impl Write for Uart {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        for &byte in bytes {
            self.flush()?;
            self.set(Register::Data, byte.into());
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        while self.get(Register::State) & Self::TX_FULL != 0 {}
        Ok(())
    }
}

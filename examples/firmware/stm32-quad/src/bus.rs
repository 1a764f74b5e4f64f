//! The driver's `Bus` on an STM32 QUADSPI, in indirect mode.

use dataflash_core::{Bus, Lanes};
use embedded_hal::delay::DelayNs;
use stm32f4xx_hal::qspi::QspiMode::{self, DualChannel, QuadChannel, SingleChannel};
use stm32f4xx_hal::qspi::{
    AddressSize, Bank1, FlashSize, Qspi, QspiConfig, QspiError, QspiReadCommand, QspiWriteCommand,
};

/// From HCLK to SCK. This gives 16 MHz from 64, which is slow enough for short jumper wires.
const DIVIDER: u8 = 4;
const READ_STATUS: u8 = 0xD7;

/// The settings that [`QuadBus`] needs.
pub fn config() -> QspiConfig {
    QspiConfig::default()
        .clock_prescaler(DIVIDER - 1)
        .address_size(AddressSize::Addr24Bit)
        // The controller refuses addresses beyond this size, and four-byte opcodes pass as addresses.
        .flash_size(FlashSize::from_megabytes(32))
}

/// A chip with all four data lines wired.
pub struct QuadBus<D> {
    qspi: Qspi<Bank1>,
    delay: D,
    clock_hz: u32,
}

impl<D> QuadBus<D> {
    /// Takes a controller that was set up with [`config`].
    pub fn new(qspi: Qspi<Bank1>, delay: D, hclk_hz: u32) -> Self {
        Self { qspi, delay, clock_hz: hclk_hz / u32::from(DIVIDER) }
    }
}

impl<D: DelayNs> Bus for QuadBus<D> {
    type Error = QspiError;

    fn write(&mut self, header: &[u8], lanes: Lanes, data: &[u8]) -> Result<(), QspiError> {
        let (opcode, address, rest) = phases(header);
        let mut command = QspiWriteCommand::default().instruction(opcode, SingleChannel);
        if let Some(address) = address {
            command = command.address(address, SingleChannel);
        }
        if !rest.is_empty() {
            command = command.alternate_bytes(rest, SingleChannel);
        }
        if !data.is_empty() {
            command = command.data(data, mode(lanes));
        }
        self.qspi.indirect_write(command)?;
        // The HAL returns before the controller is idle.
        while self.qspi.is_busy() {}
        Ok(())
    }

    fn read(&mut self, header: &[u8], lanes: Lanes, data: &mut [u8]) -> Result<(), QspiError> {
        if data.is_empty() {
            return self.write(header, lanes, &[]);
        }
        let (opcode, address, rest) = phases(header);
        let mut command = QspiReadCommand::new(data, mode(lanes)).instruction(opcode, SingleChannel);
        if let Some(address) = address {
            command = command.address(address, SingleChannel);
        }
        if lanes != Lanes::One {
            // The dummy phase lets go of the lines before the chip drives them.
            command = command.dummy_cycles(8 * rest.len() as u8);
        } else if !rest.is_empty() {
            // Four dummy bytes are one clock more than the dummy phase can count.
            command = command.alternate_bytes(rest, SingleChannel);
        }
        self.qspi.indirect_read(command)
    }

    fn delay_us(&mut self, us: u32) {
        self.delay.delay_us(us);
    }

    fn lanes(&self) -> Lanes {
        Lanes::Four
    }

    fn clock_hz(&self) -> Option<u32> {
        Some(self.clock_hz)
    }
}

/// Splits a header into the controller's phases: the instruction, the address and the rest.
fn phases(header: &[u8]) -> (u8, Option<u32>, &[u8]) {
    match *header {
        // The controller cannot pulse chip select alone. This also ends ultra-deep power-down.
        [] => (READ_STATUS, None, &[]),
        [opcode, high, middle, low, ref rest @ ..] => {
            (opcode, Some(u32::from_be_bytes([0, high, middle, low])), rest)
        }
        [opcode, ref rest @ ..] => (opcode, None, rest),
    }
}

fn mode(lanes: Lanes) -> QspiMode {
    match lanes {
        Lanes::One => SingleChannel,
        Lanes::Two => DualChannel,
        Lanes::Four => QuadChannel,
    }
}

//! The fastest plain driver, for the peers: no verification, no rule, and a tight poll.

use std::convert::Infallible;
use std::time::Duration;

use dataflash_sim::Sim;
use embedded_hal::spi::{Operation, SpiDevice};
use embedded_storage_async::nor_flash::{ErrorType, NorFlash, ReadNorFlash};

use crate::{BLOCK, PAGE};

/// A 16-Mbit part with 528-byte pages.
#[derive(Clone, Copy)]
pub struct Bare<'a>(pub &'a Sim<'static>);

fn header(opcode: u8, offset: usize) -> [u8; 4] {
    let [_, high, middle, low] = ((((offset / PAGE) << 10) | (offset % PAGE)) as u32).to_be_bytes();
    [opcode, high, middle, low]
}

impl Bare<'_> {
    /// Sends a command with an address and data.
    pub fn send(self, opcode: u8, offset: usize, data: &[u8]) {
        self.0
            .spi()
            .transaction(&mut [Operation::Write(&header(opcode, offset)), Operation::Write(data)])
            .unwrap();
    }

    /// Polls until the chip is ready, sleeping between polls.
    pub fn wait(self, sleep: Duration) {
        let mut status = [0];
        loop {
            self.0.spi().transaction(&mut [Operation::Write(&[0xD7]), Operation::Read(&mut status)]).unwrap();
            if status[0] & 0x80 != 0 {
                return;
            }
            self.0.advance(sleep);
        }
    }

    /// Reads with 03h.
    pub fn read_at(self, offset: usize, data: &mut [u8]) {
        self.0
            .spi()
            .transaction(&mut [Operation::Write(&header(0x03, offset)), Operation::Read(data)])
            .unwrap();
    }

    /// Programs whole pages, loading each while the one before it programs.
    pub fn write_pages(self, offset: usize, data: &[u8]) {
        for (number, page) in data.chunks(PAGE).enumerate() {
            let (load, program) = [(0x84, 0x88), (0x87, 0x89)][number % 2];
            self.send(load, 0, page);
            self.wait(Duration::ZERO);
            self.send(program, offset + number * PAGE, &[]);
        }
        self.wait(Duration::ZERO);
    }

    /// Erases whole blocks.
    pub fn erase_blocks(self, offset: usize, len: usize) {
        for block in (offset..offset + len).step_by(BLOCK) {
            self.send(0x50, block, &[]);
            // Skipping the polls that are known to be early only saves host time.
            self.0.advance(Duration::from_millis(44));
            self.wait(Duration::ZERO);
        }
    }
}

impl ErrorType for Bare<'_> {
    type Error = Infallible;
}

impl ReadNorFlash for Bare<'_> {
    const READ_SIZE: usize = 1;

    async fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.read_at(offset as usize, bytes);
        Ok(())
    }

    fn capacity(&self) -> usize {
        self.0.capacity()
    }
}

/// Byte writes with 02h, so E parts only.
impl NorFlash for Bare<'_> {
    const WRITE_SIZE: usize = 1;
    const ERASE_SIZE: usize = BLOCK;

    async fn erase(&mut self, from: u32, to: u32) -> Result<(), Infallible> {
        self.erase_blocks(from as usize, (to - from) as usize);
        Ok(())
    }

    async fn write(&mut self, offset: u32, mut bytes: &[u8]) -> Result<(), Infallible> {
        let mut offset = offset as usize;
        while !bytes.is_empty() {
            let (chunk, rest) = bytes.split_at(bytes.len().min(PAGE - offset % PAGE));
            self.send(0x02, offset, chunk);
            self.wait(Duration::ZERO);
            (offset, bytes) = (offset + chunk.len(), rest);
        }
        Ok(())
    }
}

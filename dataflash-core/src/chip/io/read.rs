//! Moving data over the bus: array reads, and buffer reads and writes.

use super::readings::is_live;
use super::{Bus, Chip, IfBlank, Readings, Result, bisync};
use crate::chip::command::{Activity, Buffers};
use crate::error::check_span;
use crate::geometry::Geometry;
use crate::{Buffer, Error, Lanes, ReadCommand};

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Reads from a byte offset in the array, with the cheapest command for the bus.
    ///
    /// At a stated low clock that is 01h or 03h, which one wrong bit turns into an erase. On poor wiring,
    /// use [`read_with`](Self::read_with) and [`ReadCommand::HighFrequency`], as `DataFlash` does.
    pub async fn read(&mut self, offset: u32, data: &mut [u8]) -> Result<(), B> {
        self.identify().await?;
        let command = ReadCommand::choose(self.part, self.lanes(), self.bus.clock_hz());
        self.read_array(command, offset, data).await
    }

    /// Reads from a byte offset in the array until two readings agree, so that one wrong bit or one lost frame is not
    /// believed. No single wrong bit turns its command into a write.
    pub async fn read_confirmed(&mut self, offset: u32, data: &mut [u8]) -> Result<(), B> {
        self.read_as(Readings::TwoThatAgree(IfBlank::Trust), offset, data).await
    }

    /// Reads from a byte offset in the array, with the command that you choose.
    pub async fn read_with(&mut self, command: ReadCommand, offset: u32, data: &mut [u8]) -> Result<(), B> {
        self.require(command.spec().needs).await?;
        if command.spec().lanes > self.lanes() {
            return Err(Error::Unsupported);
        }
        self.check_clock(command)?;
        if command == ReadCommand::Page {
            check_span(offset % self.page_size(), data.len(), self.page_size(), 1)?;
        }
        self.read_array(command, offset, data).await
    }

    /// Reads from an SRAM buffer (D1h, D3h at a stated low clock; else D4h, D6h).
    pub async fn read_buffer(&mut self, buffer: Buffer, mut offset: u32, data: &mut [u8]) -> Result<(), B> {
        self.require(Self::features_for(Buffers::of(buffer))).await?;
        check_span(offset, data.len(), self.page_size(), 1)?;
        self.wait().await?;
        let slow = self.bus.clock_hz().is_some_and(|hz| ReadCommand::LowFrequency.suits(self.part, hz));
        let (opcode, len) = if slow { (buffer.pick(0xD1, 0xD3), 4) } else { (buffer.pick(0xD4, 0xD6), 5) };
        for chunk in data.chunks_mut(self.max_transfer()) {
            self.fetch(&self.shape().header(opcode, 0, offset)[..len], chunk).await?;
            offset += chunk.len() as u32;
        }
        Ok(())
    }

    /// Writes to an SRAM buffer (84h, 87h; 24h, 27h on two lanes; 44h, 47h on four). It runs
    /// beside an operation that does not use this buffer.
    pub async fn write_buffer(&mut self, buffer: Buffer, mut offset: u32, data: &[u8]) -> Result<(), B> {
        self.require(Self::features_for(Buffers::of(buffer))).await?;
        check_span(offset, data.len(), self.page_size(), 1)?;
        let holds = |activity: Activity| activity.buffer == Buffers::of(buffer);
        if self.suspended_program.is_some_and(holds) || self.suspended_erase.is_some_and(holds) {
            return Err(Error::Suspended);
        }
        self.wait_for_buffer(Buffers::of(buffer)).await?;
        let opcode = buffer.pick(0x04, 0x07)
            | match self.lanes() {
                Lanes::One => 0x80,
                Lanes::Two => 0x20,
                Lanes::Four => 0x40,
            };
        for chunk in data.chunks(self.max_transfer()) {
            self.send_wide(&self.shape().header(opcode, 0, offset)[..4], self.lanes(), chunk).await?;
            offset += chunk.len() as u32;
        }
        Ok(())
    }

    pub(super) fn check_clock(&self, command: ReadCommand) -> Result<(), B> {
        match self.bus.clock_hz() {
            Some(hz) if !command.suits(self.part, hz) => {
                Err(Error::ClockTooFast { max_mhz: command.max_mhz(self.part) })
            }
            _ => Ok(()),
        }
    }

    pub(super) async fn read_array(
        &mut self,
        command: ReadCommand,
        mut offset: u32,
        data: &mut [u8],
    ) -> Result<(), B> {
        let (shape, spec) = (self.shape(), command.spec());
        check_span(offset, data.len(), shape.capacity(), 1)?;
        let last = (offset + data.len() as u32).saturating_sub(1);
        if self.in_suspended_sector(offset / shape.page_size, last / shape.page_size) {
            return Err(Error::Suspended);
        }
        self.wait().await?;
        for chunk in data.chunks_mut(self.max_transfer()) {
            let header = shape.header(spec.opcode, offset / shape.page_size, offset % shape.page_size);
            self.fetch_wide(&header[..4 + usize::from(spec.dummies.min(4))], spec.lanes, chunk).await?;
            // A dead bus reads as all ones or all zeros, which must not pass for data.
            if !is_live(chunk) {
                self.checked_status().await?;
            }
            offset += chunk.len() as u32;
        }
        Ok(())
    }
}

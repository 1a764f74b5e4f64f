//! A serprog server, through which a host reaches the chip.

use embedded_io::ReadExactError;

use super::super::flavor::io::{Read, Write};
use super::{Bus, bisync};
use crate::Lanes;
use crate::bridge::*;

/// The opcode and the address of a chip command.
const WRITE_HEADER: usize = 4;
/// The most bytes that a [`Bus`] sends before it reads.
const READ_HEADER: usize = 8;
/// The bytes of commands that the host may send before it waits for their answers. Most UARTs can buffer this
/// many.
const SERIAL_BUFFER: u32 = 16;

type PortResult<T, P> = Result<T, ReadExactError<<P as embedded_io::ErrorType>::Error>>;

/// Makes the board a serprog programmer, so that the `dataflash` tool or flashrom can reach its chip.
///
/// **Whoever can reach the port can read, change and permanently lock the whole chip.** Put the bridge only in
/// factory or debug builds.
///
/// The port is any embedded-io stream, such as a UART, a USB CDC class or a pair of RTT channels. The bus is
/// your own, or the one that [`DataFlash::lend_bus`](super::DataFlash::lend_bus) gives.
pub struct Bridge<'a, B> {
    bus: &'a mut B,
    buffer: &'a mut [u8],
    /// The sum of the delays that wait for `QUEUE_RUN`.
    queued_us: u32,
}

#[bisync]
impl<'a, B: Bus> Bridge<'a, B> {
    /// `buffer` holds one frame. With a page and four bytes more, the host can send a page in one frame.
    ///
    /// # Panics
    ///
    /// If `buffer` has fewer than 32 bytes.
    pub fn new(bus: &'a mut B, buffer: &'a mut [u8]) -> Self {
        assert!(buffer.len() >= COMMAND_MAP_LEN, "the bridge needs a buffer of 32 bytes");
        Self { bus, buffer, queued_us: 0 }
    }

    /// Answers commands until the host releases the chip, which it does at the end of each run of the tool.
    ///
    /// The errors are those of the port. An error of the bus is reported to the host. A frame that has arrived
    /// only in part never reaches the chip.
    pub async fn serve<P: Read + Write>(&mut self, port: &mut P) -> PortResult<(), P> {
        while self.answer(port).await? {}
        Ok(())
    }

    /// Waits for one command and answers it. The result is `false` if that command released the chip.
    ///
    /// Use it in place of [`serve`](Self::serve) to do other work between commands, such as feeding a watchdog.
    pub async fn answer<P: Read + Write>(&mut self, port: &mut P) -> PortResult<bool, P> {
        let opcode = read_number(port, 1).await? as u8;
        let argument_len = match opcode {
            SET_BUS | SET_PINS => 1,
            SPI_FRAME => 3,
            QUEUE_DELAY | SET_CLOCK => 4,
            _ => 0,
        };
        let argument = read_number(port, argument_len).await?;
        let answer_len = match opcode {
            SPI_FRAME => self.frame(port, argument as usize).await?,
            _ => self.control(opcode, argument).await,
        };
        let status: &[u8] = match answer_len {
            _ if opcode == SYNC => &[NAK, ACK],
            Some(_) => &[ACK],
            None => &[NAK],
        };
        port.write_all(status).await?;
        port.write_all(&self.buffer[..answer_len.unwrap_or(0)]).await?;
        port.flush().await?;
        Ok((opcode, argument) != (SET_PINS, 0))
    }

    /// Runs a command that moves no chip data. It returns the length of the answer in the buffer, or `None` to
    /// refuse the command.
    async fn control(&mut self, opcode: u8, argument: u32) -> Option<usize> {
        let (number, len) = match opcode {
            NOP | SYNC => (0, 0),
            QUERY_VERSION => (VERSION, 2),
            QUERY_COMMANDS => {
                (COMMANDS | u32::from(self.bus.clock_hz().is_some()) << SET_CLOCK, COMMAND_MAP_LEN)
            }
            QUERY_NAME => return Some(self.put_answer(NAME, NAME_LEN)),
            QUERY_SERIAL_BUFFER => (SERIAL_BUFFER, 2),
            QUERY_BUSES => (BUS_SPI.into(), 1),
            // The queue holds only delays, and they are added up, so it never fills.
            QUERY_QUEUE_SIZE => (u16::MAX.into(), 2),
            QUERY_MAX_WRITE => (self.max_len(WRITE_HEADER) as u32, 3),
            QUERY_MAX_READ => (self.max_len(0) as u32, 3),
            QUEUE_DELAY => {
                self.queued_us = self.queued_us.saturating_add(argument);
                (0, 0)
            }
            QUEUE_CLEAR | QUEUE_RUN => {
                let us = core::mem::take(&mut self.queued_us);
                if opcode == QUEUE_RUN {
                    self.bus.delay_us(us).await;
                }
                (0, 0)
            }
            SET_BUS if argument & u32::from(BUS_SPI) != 0 => (0, 0),
            // A `Bus` cannot change its clock. The protocol lets the answer name another one.
            SET_CLOCK if argument != 0 => (self.bus.clock_hz()?, 4),
            SET_PINS => {
                // A future that was dropped may have left chip select low. The host's first frame must not
                // become the rest of that command.
                self.bus.write(&[], Lanes::One, &[]).await.ok()?;
                (0, 0)
            }
            _ => return None,
        };
        Some(self.put_answer(&number.to_le_bytes(), len))
    }

    /// Receives the rest of an `SPI_FRAME` command, and runs the frame. It returns the length of the answer
    /// in the buffer, or `None` to refuse the command.
    async fn frame<P: Read + Write>(
        &mut self,
        port: &mut P,
        write_len: usize,
    ) -> PortResult<Option<usize>, P> {
        let read_len = read_number(port, 3).await? as usize;
        // Receive the frame even if it is too long. Otherwise its data would be read as commands.
        let mut left = write_len;
        while left > 0 {
            let len = left.min(self.buffer.len());
            port.read_exact(&mut self.buffer[..len]).await?;
            left -= len;
        }
        let max_write = if read_len == 0 { self.max_len(WRITE_HEADER) } else { READ_HEADER };
        if write_len > max_write || read_len > self.max_len(0) {
            return Ok(None);
        }
        let is_done = if read_len == 0 {
            let (header, data) = self.buffer[..write_len].split_at(write_len.min(WRITE_HEADER));
            self.bus.write(header, Lanes::One, data).await.is_ok()
        } else {
            let header: [u8; READ_HEADER] = core::array::from_fn(|at| self.buffer[at]);
            self.bus.read(&header[..write_len], Lanes::One, &mut self.buffer[..read_len]).await.is_ok()
        };
        Ok(is_done.then_some(read_len))
    }

    /// The longest frame that both the buffer and the bus can take, with a header of so many bytes.
    fn max_len(&self, header: usize) -> usize {
        self.bus.max_transfer().saturating_add(header).min(self.buffer.len()).min(MAX_LEN)
    }

    /// Fills the first `len` bytes of the buffer with `bytes` and then zeros, and returns `len`.
    fn put_answer(&mut self, bytes: &[u8], len: usize) -> usize {
        for (at, byte) in self.buffer.iter_mut().take(len).enumerate() {
            *byte = bytes.get(at).copied().unwrap_or(0);
        }
        len
    }
}

#[bisync]
async fn read_number<P: Read>(port: &mut P, len: usize) -> PortResult<u32, P> {
    let mut bytes = [0; 4];
    port.read_exact(&mut bytes[..len]).await?;
    Ok(u32::from_le_bytes(bytes))
}

//! A client for serprog programmers.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serial2::SerialPort;

use super::protocol::*;
use crate::host::{interrupt, text};
use crate::link::port::Port;

const TIMEOUT: Duration = Duration::from_secs(10);
const SYNC_TIMEOUT: Duration = Duration::from_millis(500);
const SYNC_TRIES: usize = 8;
/// The NOPs that each try sends. Over all tries, there are enough to complete a write of one page that an
/// earlier client left unfinished.
const SYNC_NOPS: usize = 160;
const MAX_FRAME: usize = 64 << 10;
/// The opcode and the address before the data of a write.
const WRITE_HEADER: usize = 4;
const MIN_FRAME: usize = 16;
/// How many times a command is sent if its answer is out of step.
const EXCHANGE_TRIES: usize = 4;
/// The reads of the protection and lockdown registers.
const SECTOR_REGISTERS: [u8; 2] = [0x32, 0x35];

/// The bytes in a full-speed USB packet.
const USB_PACKET: usize = 64;
/// A length has three bytes.
const MAX_LEN: usize = 0xFF_FFFF;

trait Stream: Read + Write {
    fn wait_at_most(&mut self, time: Duration) -> io::Result<()>;
}

impl Stream for TcpStream {
    fn wait_at_most(&mut self, time: Duration) -> io::Result<()> {
        self.set_read_timeout(Some(time))
    }
}

impl Stream for SerialPort {
    fn wait_at_most(&mut self, time: Duration) -> io::Result<()> {
        self.set_read_timeout(time)
    }
}

pub struct Serprog {
    stream: Box<dyn Stream>,
    /// A bit for each opcode that the programmer has.
    commands: [u8; COMMAND_MAP_LEN],
    max_transfer: usize,
    max_read: usize,
    /// The first failure. After it, an answer could belong to an earlier command, so nothing more is sent.
    failure: Option<String>,
}

impl Serprog {
    pub fn over_tcp(address: &str, spi_hz: Option<u32>) -> Result<Self> {
        let mut stream = Err(ErrorKind::NotFound.into());
        for address in address.to_socket_addrs().context("cannot find the host")? {
            stream = stream.or_else(|_| TcpStream::connect_timeout(&address, TIMEOUT));
        }
        let stream = stream.context("cannot connect")?;
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Self::start(Box::new(stream), spi_hz)
    }

    pub fn over_serial(path: &Path, baud: u32, spi_hz: Option<u32>) -> Result<Self> {
        let mut port = SerialPort::open(path, baud).context("cannot open the serial port")?;
        port.set_write_timeout(TIMEOUT)?;
        // Some USB programmers stay silent without DTR. Some ports have no DTR, so an error is ignored.
        let _ = port.set_dtr(true);
        port.discard_buffers()?;
        Self::start(Box::new(port), spi_hz)
    }

    fn start(stream: Box<dyn Stream>, spi_hz: Option<u32>) -> Result<Self> {
        let mut this = Self {
            stream,
            commands: [0; COMMAND_MAP_LEN],
            max_transfer: MAX_FRAME,
            max_read: MAX_LEN,
            failure: None,
        };
        this.synchronise().context("no serprog programmer answers")?;
        ensure!(this.ask(&[QUERY_VERSION])? == VERSION, "the programmer does not speak serprog version 1");
        this.commands = this.ask(&[QUERY_COMMANDS])?;
        ensure!(this.offers(SPI_FRAME), "the programmer has no SPI bus");
        if this.offers(SET_BUS) {
            this.tell(&[SET_BUS, BUS_SPI])?;
        }
        for (query, overhead) in [(QUERY_MAX_WRITE, WRITE_HEADER), (QUERY_MAX_READ, 0)] {
            // A limit of zero stands for 2^24 bytes.
            if this.offers(query)
                && let limit @ 1.. = decode_len(this.ask(&[query])?)
            {
                ensure!(
                    limit >= MIN_FRAME,
                    "the programmer moves {limit} bytes in a frame; {MIN_FRAME} are needed"
                );
                if query == QUERY_MAX_READ {
                    this.max_read = limit;
                }
                this.max_transfer = this.max_transfer.min(limit - overhead);
            }
        }
        if let Some(hz) = spi_hz {
            ensure!(this.offers(SET_CLOCK), "the programmer cannot set its clock; leave out --spi-hz");
            let set = u32::from_le_bytes(this.ask(&[&[SET_CLOCK][..], &hz.to_le_bytes()].concat())?);
            if set > hz {
                text::remark("warning", format!("the programmer's clock cannot go below {set} Hz"));
            }
        }
        interrupt::catch()?;
        for request in [&[QUEUE_CLEAR][..], &[SET_PINS, PINS_DRIVEN]] {
            if this.offers(request[0]) {
                this.tell(request)?;
            }
        }
        Ok(this)
    }

    /// Gets in step with a programmer that is booting, or that another client left in mid-command.
    fn synchronise(&mut self) -> Result<()> {
        self.stream.wait_at_most(SYNC_TIMEOUT)?;
        for _ in 0..SYNC_TRIES {
            self.stream.write_all(&[SYNC])?;
            let mut answer = [0; 2];
            match self.stream.read_exact(&mut answer) {
                Ok(()) if answer == [NAK, ACK] => return Ok(self.stream.wait_at_most(TIMEOUT)?),
                Err(error) if !is_timeout(&error) => bail!(explain(&error)),
                _ => {}
            }
            self.stream.write_all(&[NOP; SYNC_NOPS])?;
            self.drain()?;
        }
        bail!("check the port and the baud rate, and that no other client is using it")
    }

    /// Waits for silence, and returns how many bytes came first.
    fn drain(&mut self) -> Result<usize> {
        self.stream.wait_at_most(SYNC_TIMEOUT)?;
        let mut count = 0;
        while let Ok(len @ 1..) = self.stream.read(&mut [0; 4096]) {
            count += len;
            ensure!(count <= 2 * MAX_FRAME, "the other end sends something else");
        }
        Ok(count)
    }

    fn offers(&self, opcode: u8) -> bool {
        self.commands[usize::from(opcode / 8)] >> (opcode % 8) & 1 == 1
    }

    fn tell(&mut self, request: &[u8]) -> io::Result<()> {
        self.exchange(request, &mut [])
    }

    /// Sends a query until two answers in a row agree, because no later step would notice a wrong answer.
    fn ask<const N: usize>(&mut self, request: &[u8]) -> Result<[u8; N]> {
        let mut last = None;
        for _ in 0..EXCHANGE_TRIES {
            let mut answer = [0; N];
            self.exchange(request, &mut answer)?;
            if last.replace(answer) == Some(answer) {
                return Ok(answer);
            }
        }
        bail!("the programmer's answers keep changing; check the baud rate and the cable")
    }

    fn exchange(&mut self, request: &[u8], answer: &mut [u8]) -> io::Result<()> {
        if self.failure.is_none() {
            self.failure =
                self.exchange_in_step(request, answer).err().map(|error| match error.downcast_ref() {
                    Some(error) => explain(error),
                    None => error.to_string(),
                });
        }
        self.failure.clone().map_or(Ok(()), |failure| Err(io::Error::other(failure)))
    }

    /// Sends a command and reads its answer, and synchronises again if necessary. A stray byte shifts one
    /// answer, which the driver treats as a misread. The shift then shows in the status byte of the next
    /// answer.
    fn exchange_in_step(&mut self, request: &[u8], answer: &mut [u8]) -> Result<()> {
        for _ in 0..EXCHANGE_TRIES {
            let mut status = [0];
            self.stream.write_all(request)?;
            self.stream.read_exact(&mut status)?;
            if status == [ACK] {
                return Ok(self.stream.read_exact(answer)?);
            }
            let behind = self.drain()?;
            ensure!(status != [NAK] || behind > 0, "the programmer refused command {:02X}h", request[0]);
            self.synchronise()?;
            // A write frame is not sent again, because it may have been an erase or a program. The driver
            // verifies those, and repeats them itself.
            if request[0] == SPI_FRAME && answer.is_empty() {
                return Ok(());
            }
        }
        bail!("the programmer's answers stay out of step; check the baud rate and the cable")
    }
}

/// How many bytes to read, so that the answer does not end with a full USB packet.
///
/// Some programmers, such as stm32-vserprog, send no zero-length packet behind a full one, and the host's USB driver
/// then holds the data back. The ACK may or may not share a packet with the data. Reading on does the chip no harm.
fn padded_len(len: usize) -> usize {
    match len % USB_PACKET {
        0 if len > 0 => len + 1,
        rest if rest == USB_PACKET - 1 => len + 2,
        _ => len,
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock)
}

fn explain(error: &io::Error) -> String {
    match error.kind() {
        _ if is_timeout(error) => "the programmer stopped answering".into(),
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
            "the link to the programmer dropped".into()
        }
        _ => error.to_string(),
    }
}

impl Port for Serprog {
    fn frame(&mut self, header: &[u8], output: &[u8], input: &mut [u8]) -> io::Result<()> {
        // A programmer never leaves chip select low, and some refuse an empty frame.
        if header.is_empty() {
            return Ok(());
        }
        if interrupt::is_pending() {
            return Err(io::Error::other("interrupted"));
        }
        // These registers can only be read from their start, so a short frame cannot reach their end. A write
        // to a protected sector beyond that reach fails its verification instead.
        let reach = if SECTOR_REGISTERS.contains(&header[0]) { self.max_read } else { usize::MAX };
        let (input, beyond) = input.split_at_mut(input.len().min(reach));
        beyond.fill(0);
        let mut answer = vec![0; padded_len(input.len()).min(self.max_read.max(input.len()))];
        let lens = [header.len() + output.len(), answer.len()].map(encode_len);
        self.exchange(&[&[SPI_FRAME], lens.as_flattened(), header, output].concat(), &mut answer)?;
        input.copy_from_slice(&answer[..input.len()]);
        Ok(())
    }

    fn delay(&mut self, time: Duration) {
        if self.offers(QUEUE_DELAY) && self.offers(QUEUE_RUN) && time < TIMEOUT / 2 {
            let request =
                [&[QUEUE_DELAY][..], &(time.as_micros() as u32).to_le_bytes(), &[QUEUE_RUN]].concat();
            // Both commands take one round trip, and the second one's ACK is read as the answer. The next frame
            // reports a failure.
            let _ = self.exchange(&request, &mut [0]);
        } else {
            std::thread::sleep(time);
        }
    }

    fn max_transfer(&self) -> usize {
        self.max_transfer
    }
}

impl Drop for Serprog {
    /// Hands the pins back to the board.
    fn drop(&mut self) {
        if self.offers(SET_PINS) {
            let _ = self.tell(&[SET_PINS, PINS_RELEASED]);
        }
    }
}

//! A client for serprog programmers.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serial2::SerialPort;

use super::protocol::*;
use crate::link::port::Port;

const TIMEOUT: Duration = Duration::from_secs(10);
const SYNC_TIMEOUT: Duration = Duration::from_millis(500);
const SYNC_TRIES: usize = 8;
/// Over all tries, these complete the longest frame that this client sends.
const SYNC_NOPS: usize = 160;
const MAX_FRAME: usize = 64 << 10;
/// An opcode, an address and dummy bytes.
const MAX_HEADER: usize = 8;
/// What `Bus::max_transfer` must reach.
const MIN_TRANSFER: usize = 128;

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
    /// After a failure, an answer could belong to an earlier command, so nothing more is sent.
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
        // Some USB programmers are silent without it, and some ports do not have it.
        let _ = port.set_dtr(true);
        port.discard_buffers()?;
        Self::start(Box::new(port), spi_hz)
    }

    fn start(stream: Box<dyn Stream>, spi_hz: Option<u32>) -> Result<Self> {
        let mut this =
            Self { stream, commands: [0; COMMAND_MAP_LEN], max_transfer: MAX_FRAME, failure: None };
        this.synchronise().context("no serprog programmer answers")?;
        this.stream.wait_at_most(TIMEOUT)?;
        ensure!(this.ask(&[QUERY_VERSION])? == VERSION, "the programmer does not speak serprog version 1");
        this.commands = this.ask(&[QUERY_COMMANDS])?;
        ensure!(this.offers(SPI_FRAME), "the programmer has no SPI bus");
        if this.offers(SET_BUS) {
            this.tell(&[SET_BUS, BUS_SPI])?;
        }
        for (query, overhead) in [(QUERY_MAX_WRITE, MAX_HEADER), (QUERY_MAX_READ, 0)] {
            // Zero stands for 2^24.
            if this.offers(query)
                && let limit @ 1.. = decode_len(this.ask(&[query])?)
            {
                let needed = MIN_TRANSFER + overhead;
                ensure!(
                    limit >= needed,
                    "the programmer moves {limit} bytes in a frame; {needed} are needed"
                );
                this.max_transfer = this.max_transfer.min(limit - overhead);
            }
        }
        if let Some(hz) = spi_hz {
            ensure!(this.offers(SET_CLOCK), "the programmer cannot set its clock; leave out --spi-hz");
            this.ask::<4>(&[&[SET_CLOCK][..], &hz.to_le_bytes()].concat())?;
        }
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
        let mut budget = 2 * MAX_FRAME;
        for _ in 0..SYNC_TRIES {
            self.stream.write_all(&[SYNC])?;
            let mut answer = [0; 2];
            match self.stream.read_exact(&mut answer) {
                Ok(()) if answer == [NAK, ACK] => return Ok(()),
                Err(error) if !is_timeout(&error) => bail!(explain(&error)),
                _ => {}
            }
            self.stream.write_all(&[NOP; SYNC_NOPS])?;
            while let Ok(len @ 1..) = self.stream.read(&mut [0; 4096]) {
                budget = budget.checked_sub(len).context("the other end sends something else")?;
            }
        }
        bail!("check the port and the baud rate, and that no other client is using it")
    }

    fn offers(&self, opcode: u8) -> bool {
        self.commands[usize::from(opcode / 8)] >> (opcode % 8) & 1 == 1
    }

    fn tell(&mut self, request: &[u8]) -> io::Result<()> {
        self.exchange(request, &mut [])
    }

    fn ask<const N: usize>(&mut self, request: &[u8]) -> io::Result<[u8; N]> {
        let mut answer = [0; N];
        self.exchange(request, &mut answer).map(|()| answer)
    }

    fn exchange(&mut self, request: &[u8], answer: &mut [u8]) -> io::Result<()> {
        if self.failure.is_none() {
            let mut attempt = || {
                let mut status = [0];
                self.stream.write_all(request)?;
                self.stream.read_exact(&mut status)?;
                if status != [ACK] {
                    return Err(io::Error::other(format!(
                        "the programmer refused command {:02X}h",
                        request[0]
                    )));
                }
                self.stream.read_exact(answer)
            };
            self.failure = attempt().err().map(|error| explain(&error));
        }
        self.failure.clone().map_or(Ok(()), |failure| Err(io::Error::other(failure)))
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
        let lens = [header.len() + output.len(), input.len()].map(encode_len);
        self.exchange(&[&[SPI_FRAME], lens.as_flattened(), header, output].concat(), input)
    }

    fn delay(&mut self, time: Duration) {
        if self.offers(QUEUE_DELAY) && self.offers(QUEUE_RUN) && time < TIMEOUT / 2 {
            let request = [&[QUEUE_DELAY][..], &(time.as_micros() as u32).to_le_bytes()].concat();
            // The next frame reports a failure.
            let _ = self.tell(&request).and_then(|()| self.tell(&[QUEUE_RUN]));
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

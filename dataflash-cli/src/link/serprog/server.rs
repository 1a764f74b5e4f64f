//! A simulated chip behind a serprog programmer, for one client at a time.

use std::io::{self, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use dataflash_sim::Sim;

use super::protocol::*;
use crate::host::{file, text};
use crate::link::port::ONE_LANE;

const MAX_FRAME: usize = 64 << 10;
const CLOCK_HZ: u32 = 8_000_000;
/// Longer than any operation of any part.
const SETTLE: Duration = Duration::from_secs(600);
const COMMANDS: [u8; 17] = [
    NOP,
    QUERY_VERSION,
    QUERY_COMMANDS,
    QUERY_NAME,
    QUERY_SERIAL_BUFFER,
    QUERY_BUSES,
    QUERY_QUEUE_SIZE,
    QUERY_MAX_WRITE,
    QUEUE_CLEAR,
    QUEUE_DELAY,
    QUEUE_RUN,
    SYNC,
    QUERY_MAX_READ,
    SET_BUS,
    SPI_FRAME,
    SET_CLOCK,
    SET_PINS,
];

pub struct Server<'a> {
    sim: Sim<'static>,
    path: Option<&'a Path>,
    /// What the file holds.
    saved: Option<Vec<u8>>,
    /// The delays that wait for `QUEUE_RUN`.
    queued: Duration,
    /// The wall time that the chip's clock has been given.
    clock: Instant,
}

enum Answer {
    Ack(Vec<u8>),
    Nak,
}

impl Answer {
    const DONE: Self = Self::Ack(Vec::new());
}

fn take<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

impl<'a> Server<'a> {
    /// `saved` is what the file at `path` holds. A missing file is made at once.
    pub fn new(sim: Sim<'static>, path: Option<&'a Path>, saved: Option<Vec<u8>>) -> Result<Self> {
        let mut server = Self { sim, path, saved, queued: Duration::ZERO, clock: Instant::now() };
        server.release()?;
        Ok(server)
    }

    /// Returns only if the file cannot be saved.
    pub fn run(mut self, listener: &TcpListener) -> Result<()> {
        loop {
            let Ok((stream, _)) = listener.accept() else { continue };
            // However a client leaves, the chip is there for the next.
            let _ = self.serve(&stream);
            self.release()?;
        }
    }

    fn serve(&mut self, mut stream: &TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let mut input = BufReader::new(stream);
        loop {
            let [opcode] = take(&mut input)?;
            let answer = match self.answer(opcode, &mut input)? {
                _ if opcode == SYNC => vec![NAK, ACK],
                Answer::Ack(data) => [&[ACK], data.as_slice()].concat(),
                Answer::Nak => vec![NAK],
            };
            stream.write_all(&answer)?;
        }
    }

    fn answer(&mut self, opcode: u8, input: &mut impl Read) -> io::Result<Answer> {
        Ok(match opcode {
            NOP => Answer::DONE,
            QUERY_VERSION => Answer::Ack(VERSION.into()),
            QUERY_COMMANDS => {
                let mut map = vec![0; COMMAND_MAP_LEN];
                COMMANDS.iter().for_each(|opcode| map[usize::from(opcode / 8)] |= 1 << (opcode % 8));
                Answer::Ack(map)
            }
            QUERY_NAME => Answer::Ack(b"dataflash sim\0\0\0".into()),
            QUERY_SERIAL_BUFFER | QUERY_QUEUE_SIZE => Answer::Ack(u16::MAX.to_le_bytes().into()),
            QUERY_BUSES => Answer::Ack(vec![BUS_SPI]),
            QUERY_MAX_WRITE | QUERY_MAX_READ => Answer::Ack(encode_len(MAX_FRAME).into()),
            QUEUE_DELAY => {
                self.queued += Duration::from_micros(u32::from_le_bytes(take(input)?).into());
                Answer::DONE
            }
            QUEUE_CLEAR | QUEUE_RUN => {
                let queued = std::mem::take(&mut self.queued);
                if opcode == QUEUE_RUN {
                    self.sim.advance(queued);
                }
                Answer::DONE
            }
            SET_BUS => match take(input)? {
                [buses] if buses & BUS_SPI != 0 => Answer::DONE,
                _ => Answer::Nak,
            },
            SET_CLOCK => match u32::from_le_bytes(take(input)?) {
                0 => Answer::Nak,
                _ => Answer::Ack(CLOCK_HZ.to_le_bytes().into()),
            },
            // Saving before the answer means that the file is current once the client has ended.
            SET_PINS => match take(input)? {
                [PINS_RELEASED] => self.release().map_or(Answer::Nak, |()| Answer::DONE),
                _ => Answer::DONE,
            },
            SPI_FRAME => self.frame(input)?,
            _ => Answer::Nak,
        })
    }

    /// A frame that arrives only in part never reaches the chip.
    fn frame(&mut self, input: &mut impl Read) -> io::Result<Answer> {
        let (write_len, read_len) = (decode_len(take(input)?), decode_len(take(input)?));
        let mut output = vec![0; write_len];
        input.read_exact(&mut output)?;
        if write_len.max(read_len) > MAX_FRAME {
            return Ok(Answer::Nak);
        }
        let now = Instant::now();
        self.sim.advance(now - std::mem::replace(&mut self.clock, now));
        let mut data = vec![0; read_len];
        Ok(self.sim.spi().read_wide(&output, ONE_LANE, &mut data).map_or(Answer::Nak, |()| Answer::Ack(data)))
    }

    /// Lets the chip finish, reports the client's breaches of the datasheet, and saves the array.
    fn release(&mut self) -> Result<()> {
        self.sim.advance(SETTLE);
        self.sim.breaches().for_each(|breach| text::remark("breach", breach));
        self.sim.clear_breaches();
        if let Some(path) = self.path {
            let image = self.sim.image();
            if self.saved.as_ref() != Some(&image) {
                file::replace(path, &image)?;
                self.saved = Some(image);
            }
        }
        Ok(())
    }
}

//! A simulated chip behind firmware's own [`Bridge`], for one TCP client at a time.

use std::io::{self, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use dataflash_core::{Bridge, Spi};
use dataflash_sim::Sim;

use super::protocol::NAK;
use crate::host::{file, text};

const MAX_FRAME: usize = 64 << 10;
const CLOCK_HZ: u32 = 8_000_000;
/// This time is longer than any operation of any part.
const SETTLE: Duration = Duration::from_secs(600);

pub struct Server<'a> {
    sim: &'a Sim<'static>,
    path: Option<&'a Path>,
    /// What the file holds.
    saved: Option<Vec<u8>>,
}

impl<'a> Server<'a> {
    /// `saved` is what the file at `path` holds. A missing file is made at once.
    pub fn new(sim: &'a Sim<'static>, path: Option<&'a Path>, saved: Option<Vec<u8>>) -> Result<Self> {
        let mut server = Self { sim, path, saved };
        server.release()?;
        Ok(server)
    }

    /// Returns only if the file cannot be saved.
    pub fn run(mut self, listener: &TcpListener) -> Result<()> {
        loop {
            let Ok((stream, _)) = listener.accept() else { continue };
            // An error of one client is ignored, so that the server stays available for the next client.
            let _ = self.serve(&stream);
            self.release()?;
        }
    }

    fn serve(&mut self, mut stream: &TcpStream) -> Result<()> {
        stream.set_nodelay(true)?;
        let sim = self.sim;
        let mut bus = Spi::new(sim.spi(), sim.delay()).with_clock_hz(CLOCK_HZ).with_max_transfer(MAX_FRAME);
        let mut buffer = vec![0; MAX_FRAME];
        let mut bridge = Bridge::new(&mut bus, &mut buffer);
        let mut client =
            Client { input: BufReader::new(stream), answer: Vec::new(), sim, clock: Instant::now() };
        loop {
            // The file is saved before the answer is sent, so that it is up to date when the client exits.
            if !bridge.answer(&mut client)? && self.release().is_err() {
                client.answer = vec![NAK];
            }
            stream.write_all(&client.answer)?;
            client.answer.clear();
        }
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

/// The bridge's port. It holds each answer until the server sends it, and advances the chip's clock by the
/// wall time between commands.
struct Client<'a> {
    input: BufReader<&'a TcpStream>,
    answer: Vec<u8>,
    sim: &'a Sim<'static>,
    /// The wall time up to which the chip's clock has been advanced.
    clock: Instant,
}

impl embedded_io::ErrorType for Client<'_> {
    type Error = io::Error;
}

impl embedded_io::Read for Client<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let (len, now) = (self.input.read(bytes)?, Instant::now());
        self.sim.advance(now - std::mem::replace(&mut self.clock, now));
        Ok(len)
    }
}

impl embedded_io::Write for Client<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Write::write(&mut self.answer, bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

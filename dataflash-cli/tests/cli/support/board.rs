//! A board whose firmware is a `Bridge`, with a simulated chip that a test can alter. No wall time reaches the chip.

use std::io::{self, BufReader, BufWriter, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use dataflash_core::{Bridge, Bus, Lanes, Spi};
use dataflash_sim::{BusError, Sim};

use super::Scratch;

/// What the chip does with a frame.
pub enum Fate {
    Runs,
    /// The chip ignores it, and the line reads as FFh.
    Ignored,
    /// The chip takes it for the command with this opcode.
    RunsAs(u8),
}

struct Altered<B, F>(B, F);

impl<B: Bus<Error = BusError>, F: FnMut(&[u8]) -> Fate> Altered<B, F> {
    fn arriving(&mut self, header: &[u8]) -> Option<Vec<u8>> {
        match if header.is_empty() { Fate::Runs } else { self.1(header) } {
            Fate::Runs => Some(header.into()),
            Fate::Ignored => None,
            Fate::RunsAs(opcode) => Some([&[opcode], &header[1..]].concat()),
        }
    }
}

impl<B: Bus<Error = BusError>, F: FnMut(&[u8]) -> Fate> Bus for Altered<B, F> {
    type Error = BusError;

    fn write(&mut self, header: &[u8], lanes: Lanes, data: &[u8]) -> Result<(), BusError> {
        self.arriving(header).map_or(Ok(()), |header| self.0.write(&header, lanes, data))
    }

    fn read(&mut self, header: &[u8], lanes: Lanes, data: &mut [u8]) -> Result<(), BusError> {
        data.fill(0xFF);
        self.arriving(header).map_or(Ok(()), |header| self.0.read(&header, lanes, data))
    }

    fn delay_us(&mut self, us: u32) {
        self.0.delay_us(us);
    }
}

struct Port<'a>(BufReader<&'a TcpStream>, BufWriter<&'a TcpStream>);

impl embedded_io::ErrorType for Port<'_> {
    type Error = io::Error;
}

impl embedded_io::Read for Port<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.0.read(bytes)
    }
}

impl embedded_io::Write for Port<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.1.flush()
    }
}

/// Runs the tool once, with `CHIP` for the board, and returns its exit status and its output. `fate` gets the
/// header of each frame.
pub fn run(dir: &Scratch, sim: &Sim<'_>, line: &str, fate: impl FnMut(&[u8]) -> Fate) -> (i32, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let mut command = dir.command(&line.replace("CHIP", &format!("serprog:{address}")));
    let tool = thread::spawn(move || {
        let output = command.output().unwrap();
        // This ends the `accept` below if the tool never connected.
        let _ = TcpStream::connect(address);
        output
    });
    let stream = listener.accept().unwrap().0;
    stream.set_nodelay(true).unwrap();
    let mut bus = Altered(Spi::new(sim.spi(), sim.delay()), fate);
    let mut port = Port(BufReader::new(&stream), BufWriter::new(&stream));
    let served = Bridge::new(&mut bus, &mut [0; 4096]).serve(&mut port);
    let output = tool.join().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(served.is_ok(), "{line} did not release the chip:\n{text}");
    (output.status.code().unwrap(), text)
}

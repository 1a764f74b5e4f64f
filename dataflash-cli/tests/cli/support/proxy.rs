//! A serprog programmer that passes commands on to `dataflash sim`, and can spoil its answers.

use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread::{self, JoinHandle};

use super::server::Server;

const SPI_FRAME: u8 = 0x13;

/// What crossed the link.
#[derive(Default)]
pub struct Traffic {
    pub bytes: usize,
    pub commands: Vec<Vec<u8>>,
}

impl Traffic {
    /// The frames to the chip that start with one of these opcodes.
    pub fn count(&self, opcodes: &[u8]) -> usize {
        self.commands
            .iter()
            .filter_map(|command| frame(command))
            .filter(|frame| opcodes.contains(&frame[0]))
            .count()
    }

    pub fn programs(&self) -> usize {
        self.count(&[0x02, 0x82, 0x83, 0x85, 0x86, 0x88, 0x89])
    }

    pub fn writes(&self) -> usize {
        self.programs() + self.count(&[0x50, 0x7C, 0x81, 0xC7]) + self.register_writes()
    }

    /// Turning protection on and off is not one, as the chip forgets that without power.
    pub fn register_writes(&self) -> usize {
        let frames = self.commands.iter().filter_map(|command| frame(command));
        self.count(&[0x3D, 0x9B, 0x34])
            - frames.filter(|frame| matches!(frame, [0x3D, 0x2A, 0x7F, 0xA9 | 0x9A])).count()
    }
}

/// What a command sends to the chip.
pub fn frame(command: &[u8]) -> Option<&[u8]> {
    command.get(7..).filter(|_| command[0] == SPI_FRAME)
}

fn take(from: &mut impl Read, len: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; len];
    from.read_exact(&mut bytes).ok().map(|()| bytes)
}

/// The next command, and the length of its answer.
fn command(client: &mut impl Read) -> Option<(Vec<u8>, usize)> {
    let mut command = take(client, 1)?;
    let (arguments, answer) = match command[0] {
        0x01 => (0, 2),
        0x02 => (0, 32),
        0x08 | 0x11 => (0, 3),
        0x10 => (0, 1),
        0x12 | 0x15 => (1, 0),
        0x0E => (4, 0),
        0x14 => (4, 4),
        SPI_FRAME => {
            command.extend(take(client, 6)?);
            let len =
                |at: usize| u32::from_le_bytes([command[at], command[at + 1], command[at + 2], 0]) as usize;
            (len(1), len(4))
        }
        _ => (0, 0),
    };
    command.extend(take(client, arguments)?);
    Some((command, 1 + answer))
}

impl Server {
    /// A `TARGET` for one client. `spoil` gets each command with its answer.
    pub fn proxy(
        &self,
        mut spoil: impl FnMut(&[u8], &mut Vec<u8>) + Send + 'static,
    ) -> (String, JoinHandle<Traffic>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (target, mut server) = (format!("serprog:{}", listener.local_addr().unwrap()), self.connect());
        let thread = thread::spawn(move || {
            let mut client: TcpStream = listener.accept().unwrap().0;
            client.set_nodelay(true).unwrap();
            let (mut input, mut traffic) = (BufReader::new(client.try_clone().unwrap()), Traffic::default());
            while let Some((command, len)) = command(&mut input) {
                server.write_all(&command).unwrap();
                let mut answer = take(&mut server, len).unwrap();
                spoil(&command, &mut answer);
                traffic.bytes += command.len() + answer.len();
                traffic.commands.push(command);
                if client.write_all(&answer).is_err() {
                    break;
                }
            }
            traffic
        });
        (target, thread)
    }

    /// Runs the tool, with `CHIP` for the target, and returns its output and its traffic.
    #[track_caller]
    pub fn watch(&self, dir: &super::Scratch, status: i32, line: &str) -> (String, Traffic) {
        let (target, thread) = self.proxy(|_, _| {});
        (dir.exits(status, &line.replace("CHIP", &target)), thread.join().unwrap())
    }
}

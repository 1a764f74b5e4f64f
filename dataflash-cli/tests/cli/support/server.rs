//! `dataflash sim`, and a tap on the link to it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::thread::{self, JoinHandle};

use super::Scratch;

pub struct Server {
    child: Child,
    pub address: String,
    /// The same, as a `TARGET`.
    pub target: String,
}

impl Server {
    pub fn start(dir: &Scratch, arguments: &str) -> Self {
        let mut command = dir.command(&format!("sim --listen 127.0.0.1:0 {arguments}"));
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let target = line.split_whitespace().last().expect("the server did not start").to_owned();
        Self { child, address: target.strip_prefix("serprog:").unwrap().into(), target }
    }

    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream
    }

    /// Stops the server, whose referee must have had nothing to say.
    #[track_caller]
    pub fn assert_clean(mut self) {
        // It answers a new client only once it is done with the last.
        let mut stream = self.connect();
        stream.write_all(&[0]).and_then(|()| stream.read_exact(&mut [0])).unwrap();
        self.child.kill().unwrap();
        let mut breaches = String::new();
        self.child.stderr.take().unwrap().read_to_string(&mut breaches).unwrap();
        assert_eq!(breaches, "");
    }

    /// A `TARGET` for one client, whose link drops once it has sent `limit` bytes. `alter` may
    /// change each piece that it sends. The thread returns all that got through.
    pub fn tap(
        &self,
        limit: usize,
        mut alter: impl FnMut(&mut [u8]) + Send + 'static,
    ) -> (String, JoinHandle<Vec<u8>>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (target, mut server) = (format!("serprog:{}", listener.local_addr().unwrap()), self.connect());
        let thread = thread::spawn(move || {
            let (mut client, _) = listener.accept().unwrap();
            client.set_nodelay(true).unwrap();
            let (from, to) = (server.try_clone().unwrap(), client.try_clone().unwrap());
            thread::spawn(move || pump(from, to));
            let (mut sent, mut buffer) = (Vec::new(), [0; 4096]);
            while let Ok(len @ 1..) = (&mut client).take((limit - sent.len()) as u64).read(&mut buffer) {
                alter(&mut buffer[..len]);
                server.write_all(&buffer[..len]).unwrap();
                sent.extend(&buffer[..len]);
            }
            let _ = (client.shutdown(Shutdown::Both), server.shutdown(Shutdown::Both));
            sent
        });
        (target, thread)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

pub fn pump(mut from: impl Read, mut to: impl Write) {
    let mut buffer = [0; 4096];
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        if to.write_all(&buffer[..len]).is_err() {
            break;
        }
    }
}

/// What a client's serprog bytes sent to the chip, frame by frame.
pub fn frames(mut sent: &[u8]) -> Vec<&[u8]> {
    let mut frames = Vec::new();
    while let [opcode, rest @ ..] = sent {
        let len = match opcode {
            0x12 | 0x15 => 1,
            0x0E | 0x14 => 4,
            0x13 => {
                let end = 6 + u32::from_le_bytes([rest[0], rest[1], rest[2], 0]) as usize;
                frames.push(&rest[6..end]);
                end
            }
            _ => 0,
        };
        sent = &rest[len..];
    }
    frames
}

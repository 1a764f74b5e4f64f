//! A pair of RTT channels as a TCP port, as OpenOCD's `rtt server` offers them.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::Result;

use crate::gdb::Probe;
use crate::rtt::Rtt;

const CHANNEL: u32 = 1;

pub struct Relay {
    listener: TcpListener,
    client: Option<TcpStream>,
    /// What the client has sent, and the down channel has had no room for.
    waiting: Vec<u8>,
}

impl Relay {
    pub fn new(listener: TcpListener) -> Result<Self> {
        listener.set_nonblocking(true)?;
        Ok(Self { listener, client: None, waiting: Vec::new() })
    }

    /// Moves what is ready, in both directions. The firmware must be halted.
    pub fn pump(&mut self, probe: &mut Probe, rtt: Rtt) -> Result<()> {
        let answer = rtt.take(probe, CHANNEL)?;
        if self.client.is_none() {
            self.client = self.listener.accept().ok().map(|(client, _)| client);
        }
        if let Some(client) = &mut self.client
            && !matches!(exchange(client, &answer, &mut self.waiting), Ok(true))
        {
            self.client = None;
        }
        if !self.waiting.is_empty() {
            let len = rtt.give(probe, CHANNEL, &self.waiting)?;
            self.waiting.drain(..len);
        }
        Ok(())
    }
}

/// Sends `answer`, and adds to `received` without waiting. Returns whether the client is still there.
fn exchange(client: &mut TcpStream, answer: &[u8], received: &mut Vec<u8>) -> std::io::Result<bool> {
    client.set_nodelay(true)?;
    client.set_nonblocking(false)?;
    client.write_all(answer)?;
    client.set_nonblocking(true)?;
    Ok(client.read_to_end(received).is_err_and(|error| error.kind() == ErrorKind::WouldBlock))
}

//! QEMU as a debug probe: the GDB remote protocol, on its standard input and output.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, ensure};

/// The most bytes that one packet moves. QEMU's limit is 2048.
const MAX_BYTES: u32 = 1024;

/// A QEMU process, which ends when this is dropped. Memory is accessed while it is halted.
pub struct Probe {
    qemu: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

impl Probe {
    /// Starts QEMU, halted at the reset vector.
    pub fn start(qemu: &mut Command) -> Result<Self> {
        qemu.args(["-S", "-gdb", "stdio"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut qemu = qemu.spawn().context("cannot start qemu-system-arm")?;
        let input = qemu.stdin.take().context("QEMU has no input")?;
        let output = BufReader::new(qemu.stdout.take().context("QEMU has no output")?);
        Ok(Self { qemu, input, output })
    }

    pub fn resume(&mut self) -> Result<()> {
        self.send("c")
    }

    pub fn halt(&mut self) -> Result<()> {
        self.input.write_all(b"\x03").context("QEMU has ended")?;
        self.receive().map(drop)
    }

    pub fn read(&mut self, address: u32, len: u32) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for offset in (0..len).step_by(MAX_BYTES as usize) {
            self.send(&format!("m{:x},{:x}", address.wrapping_add(offset), MAX_BYTES.min(len - offset)))?;
            bytes.extend(hex::decode(self.receive()?).with_context(|| format!("cannot read {address:#x}"))?);
        }
        ensure!(bytes.len() == len as usize, "cannot read {len} bytes at {address:#x}");
        Ok(bytes)
    }

    pub fn read_word(&mut self, address: u32) -> Result<u32> {
        Ok(u32::from_le_bytes(self.read(address, 4)?[..].try_into()?))
    }

    pub fn write(&mut self, address: u32, bytes: &[u8]) -> Result<()> {
        for (chunk, address) in bytes.chunks(MAX_BYTES as usize).zip((address..).step_by(MAX_BYTES as usize))
        {
            self.send(&format!("M{address:x},{:x}:{}", chunk.len(), hex::encode(chunk)))?;
            ensure!(self.receive()? == b"OK", "cannot write {address:#x}");
        }
        Ok(())
    }

    fn send(&mut self, packet: &str) -> Result<()> {
        let checksum = packet.bytes().fold(0, u8::wrapping_add);
        self.input.write_all(format!("${packet}#{checksum:02x}").as_bytes()).context("QEMU has ended")
    }

    fn receive(&mut self) -> Result<Vec<u8>> {
        let mut packet = Vec::new();
        self.output.skip_until(b'$')?;
        self.output.read_until(b'#', &mut packet)?;
        packet.pop();
        self.output.read_exact(&mut [0; 2]).context("QEMU has ended")?;
        self.input.write_all(b"+").context("QEMU has ended")?;
        Ok(packet)
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}

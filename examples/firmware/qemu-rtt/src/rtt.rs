//! The firmware's RTT channels, as a debug probe sees them.

use anyhow::{Result, ensure};

use crate::gdb::Probe;

const ID: &[u8] = b"SEGGER RTT\0";
/// The control block starts with a 16-byte ID and the counts of up and down channels.
const UP_COUNT: u32 = 16;
const CHANNELS: u32 = 24;
/// A channel has six words: name, buffer, size, write offset, read offset and flags.
const CHANNEL_LEN: u32 = 24;
const WRITE_OFFSET: u32 = 12;
const READ_OFFSET: u32 = 16;

/// The address of the control block.
#[derive(Clone, Copy)]
pub struct Rtt(pub u32);

/// A channel's ring buffer.
struct Ring {
    address: u32,
    buffer: u32,
    size: u32,
    write: u32,
    read: u32,
}

impl Rtt {
    /// Whether the firmware has set up its channels. The other calls need that.
    pub fn is_ready(self, probe: &mut Probe) -> Result<bool> {
        Ok(probe.read(self.0, ID.len() as u32)? == ID)
    }

    /// Takes bytes from an up channel, as far as the end of its ring buffer.
    pub fn take(self, probe: &mut Probe, channel: u32) -> Result<Vec<u8>> {
        let ring = self.ring(probe, channel)?;
        let end = if ring.write >= ring.read { ring.write } else { ring.size };
        let bytes = probe.read(ring.buffer + ring.read, end - ring.read)?;
        if !bytes.is_empty() {
            probe.write(ring.address + READ_OFFSET, &(end % ring.size).to_le_bytes())?;
        }
        Ok(bytes)
    }

    /// Puts bytes in a down channel, as far as the end of its ring buffer. Returns how many fitted.
    pub fn give(self, probe: &mut Probe, channel: u32, bytes: &[u8]) -> Result<usize> {
        let up_channels = probe.read_word(self.0 + UP_COUNT)?;
        let ring = self.ring(probe, up_channels + channel)?;
        // One byte stays free, as equal offsets mean that the ring is empty.
        let free = (ring.read + ring.size - ring.write - 1) % ring.size;
        let len = free.min(ring.size - ring.write).min(bytes.len() as u32);
        probe.write(ring.buffer + ring.write, &bytes[..len as usize])?;
        probe.write(ring.address + WRITE_OFFSET, &((ring.write + len) % ring.size).to_le_bytes())?;
        Ok(len as usize)
    }

    /// The down channels are numbered on from the up channels.
    fn ring(self, probe: &mut Probe, index: u32) -> Result<Ring> {
        let address = self.0 + CHANNELS + index * CHANNEL_LEN;
        let bytes = probe.read(address, CHANNEL_LEN)?;
        let [buffer, size, write, read] = [1, 2, 3, 4].map(|at| u32::from_le_bytes(bytes.as_chunks().0[at]));
        ensure!(write < size && read < size, "the RTT control block is corrupt");
        Ok(Ring { address, buffer, size, write, read })
    }
}

//! The wires between host and chip, and what can go wrong on them.

use crate::{
    chip::{Chip, NANOSECOND, State, Time},
    frame::Frame,
    power::Mode,
};
use embedded_hal::spi::{self, Operation};

/// Why a transaction failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum BusError {
    /// The power is off, or failed during the transaction.
    #[error("the power is off")]
    PowerOff,
    /// The fault that [`Sim::fail_frame`](crate::Sim::fail_frame) asked for.
    #[error("injected bus fault")]
    Injected,
    /// A dual or quad transfer asked for this number of data lines, which is not 1, 2 or 4.
    #[error("a transfer has 1, 2 or 4 lanes, not {0}")]
    Lanes(u8),
    /// The frame has more bytes than [`Config::max_frame`](crate::Config::max_frame) allows.
    #[error("the frame is too long for the controller")]
    TooLong,
}

impl spi::Error for BusError {
    fn kind(&self) -> spi::ErrorKind {
        spi::ErrorKind::Other
    }
}

/// A transaction in progress.
struct Wire {
    frame: Frame,
    /// What every byte reads as once the contact is open.
    level: u8,
    /// The bytes that still reach the chip.
    connected: u64,
    /// Bytes until an injected failure.
    budget: u64,
    /// The byte, counted from the start of the frame, that arrives with these bits inverted.
    flip: Option<(u64, u8)>,
    done: u64,
}

impl State {
    /// A fast path for status reads, which are nearly all bus traffic. It answers a status read during which
    /// nothing else happens. For any other frame it does nothing, and returns false.
    #[inline]
    pub fn quick_status(&mut self, out: &mut [u8]) -> bool {
        let bytes = 1 + out.len() as u64;
        let end = self.now + Time::from(self.byte_time) * Time::from(bytes);
        let quiet = self.mode == Mode::Awake
            && self.status_clock_ok
            && self.now >= self.awake_at
            && self.reset_low_since.is_none()
            && self.running.as_ref().is_none_or(|running| running.until > end)
            && self.stats.bus_bytes + bytes <= self.cut.byte
            && end < self.cut.time
            && self.now >= self.faults.supply_up_at
            && self.faults.spare(self.stats.frames);
        if quiet {
            let status = self.status();
            out.iter_mut().enumerate().for_each(|(index, byte)| *byte = status[index % 2]);
            self.now = end;
            self.stats.bus_bytes += bytes;
            self.stats.frames += 1;
            self.leave_gap();
        }
        quiet
    }

    /// Lets time pass after a frame, as if another task had the bus.
    #[inline]
    fn leave_gap(&mut self) {
        let frames = self.stats.frames;
        if let Some((_, time)) = self.faults.pause.take_if(|(at, _)| *at < frames) {
            self.now += time;
        }
        if let Some((percent, longest)) = self.faults.gaps
            && self.rng.u8(..100) < percent
        {
            // Each power of two is as likely as any other, so that the gaps match operations of every length.
            let scale = longest >> self.rng.u32(..12);
            self.now += Time::from(self.rng.u64(scale / 2..=scale)) * NANOSECOND;
        }
    }
}

fn bytes_in(operation: &Operation<'_, u8>) -> u64 {
    (match operation {
        Operation::Read(bytes) | Operation::TransferInPlace(bytes) => bytes.len(),
        Operation::Write(bytes) => bytes.len(),
        Operation::Transfer(rx, tx) => rx.len().max(tx.len()),
        Operation::DelayNs(_) => 0,
    }) as u64
}

impl Chip<'_> {
    /// Runs one frame. The first operation is on one lane, and the rest on `lanes`.
    pub fn transaction(&mut self, operations: &mut [Operation<'_, u8>], lanes: u8) -> Result<(), BusError> {
        let state = &mut *self.state;
        if !matches!(lanes, 1 | 2 | 4) {
            return Err(BusError::Lanes(lanes));
        }
        if state.mode == Mode::Off {
            return Err(BusError::PowerOff);
        }
        let (frame, len) = (state.stats.frames, operations.iter().map(bytes_in).sum::<u64>());
        if len > state.config.max_frame.into() {
            return Err(BusError::TooLong);
        }
        if let Some((_, restart)) = state.faults.restart.take_if(|(at, _)| *at <= frame) {
            state.stats.passing_faults += 1;
            self.restart(restart);
        }
        let state = &mut *self.state;
        state.stats.frames += 1;
        let fails = state.faults.fail_frame == Some(frame);
        let connected = state.connected_bytes(frame, len);
        let mut wire = Wire {
            frame: Frame::default(),
            level: state.faults.disconnected.or(state.faults.floating).unwrap_or(0xFF),
            connected: connected.unwrap_or(u64::MAX),
            budget: if fails { state.rng.u64(..=len) } else { u64::MAX },
            flip: state.flipped_bit(frame, operations),
            done: 0,
        };
        let outcome = operations.iter_mut().enumerate().try_for_each(|(index, operation)| {
            self.operate(&mut wire, operation, if index == 0 { 1 } else { lanes })
        });
        if outcome == Err(BusError::PowerOff) {
            return outcome;
        }
        if connected != Some(0) {
            self.release(&wire.frame);
        }
        self.misread(frame, operations);
        self.state.leave_gap();
        if fails { Err(BusError::Injected) } else { Ok(()) }
    }

    fn misread(&mut self, frame: u64, operations: &mut [Operation<'_, u8>]) {
        let received = operations.iter_mut().rev().find_map(|operation| match operation {
            Operation::Read(bytes) | Operation::Transfer(bytes, _) | Operation::TransferInPlace(bytes) => {
                Some(bytes).filter(|bytes| !bytes.is_empty())
            }
            _ => None,
        });
        if let Some(bytes) = received
            && let Some((_, bit)) = self.state.faults.misread.take_if(|(from, _)| *from <= frame)
        {
            let len = bytes.len();
            bytes[bit as usize / 8 % len] ^= 1 << (bit % 8);
            self.state.stats.passing_faults += 1;
        }
    }

    fn operate(
        &mut self,
        wire: &mut Wire,
        operation: &mut Operation<'_, u8>,
        lanes: u8,
    ) -> Result<(), BusError> {
        match operation {
            Operation::Read(rx) => self.clock(wire, &[], rx, lanes),
            Operation::Write(tx) => self.clock(wire, tx, &mut [], lanes),
            Operation::Transfer(rx, tx) => {
                let both = rx.len().min(tx.len());
                self.clock(wire, &tx[..both], &mut rx[..both], lanes)?;
                self.clock(wire, &tx[both..], &mut rx[both..], lanes)
            }
            Operation::TransferInPlace(bytes) => {
                let mut copy = [0; 256];
                bytes.chunks_mut(copy.len()).try_for_each(|rx| {
                    let tx = &mut copy[..rx.len()];
                    tx.copy_from_slice(rx);
                    self.clock(wire, tx, rx, lanes)
                })
            }
            Operation::DelayNs(ns) => {
                self.state.now += Time::from(*ns) * NANOSECOND;
                Ok(())
            }
        }
    }

    /// Moves bytes as far as the next cut or fault. The slices are as for `shift`.
    fn clock(&mut self, wire: &mut Wire, tx: &[u8], rx: &mut [u8], lanes: u8) -> Result<(), BusError> {
        let wanted = tx.len().max(rx.len()) as u64;
        let mut until_cut = self.state.cut.byte - self.state.stats.bus_bytes;
        if self.state.cut.time != Time::MAX {
            let byte_time = Time::from(self.state.byte_time / u64::from(lanes));
            let in_time = self.state.cut.time.saturating_sub(self.state.now) / byte_time;
            until_cut = until_cut.min(u64::try_from(in_time).unwrap_or(u64::MAX));
        }
        let len = wanted.min(until_cut).min(wire.budget);
        let tx = tx.get(..len as usize).unwrap_or_default();
        let rx = rx.get_mut(..len as usize).unwrap_or_default();
        // An empty slice is skipped, because some CPUs are very slow to fill zero bytes at a dangling
        // address.
        if !rx.is_empty() {
            rx.fill(wire.level);
        }
        let arriving = len.min(wire.connected);
        let tx = tx.get(..arriving as usize).unwrap_or_default();
        let rx = rx.get_mut(..arriving as usize).unwrap_or_default();
        match wire.flip.map(|(at, mask)| (at.wrapping_sub(wire.done) as usize, mask)) {
            Some((at, mask)) if at < tx.len() && rx.is_empty() => {
                for bytes in [&tx[..at], &[tx[at] ^ mask], &tx[at + 1..]] {
                    self.shift(&mut wire.frame, bytes, &mut [], lanes);
                }
            }
            _ => self.shift(&mut wire.frame, tx, rx, lanes),
        }
        self.state.now += Time::from(self.state.byte_time / u64::from(lanes)) * Time::from(len - arriving);
        (wire.connected, wire.done) = (wire.connected - arriving, wire.done + len);
        self.state.stats.bus_bytes += len;
        wire.budget -= len;
        if len == wanted {
            Ok(())
        } else if len == until_cut {
            self.power_off(self.state.cut.tear);
            Err(BusError::PowerOff)
        } else {
            Err(BusError::Injected)
        }
    }
}

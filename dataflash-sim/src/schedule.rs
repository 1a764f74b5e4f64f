//! The faults that are armed, and which frame each of them hits.

use crate::{
    chip::{State, Time},
    power::Restart,
};
use embedded_hal::spi::Operation;

/// The armed faults. A frame is identified by the value that `Stats::frames` has before it.
#[derive(Clone, Default)]
pub(crate) struct Faults {
    pub fail_frame: Option<u64>,
    /// A first frame, and a mask with one bit for that frame and for each following frame. A set bit loses
    /// its frame.
    pub drop_frames: Option<(u64, u64)>,
    /// The frame in which the contact opens, and the first frame after it has closed again.
    pub open_contact: Option<(u64, u64)>,
    pub disconnected: Option<u8>,
    /// Until this time the supply is still rising, and every frame is lost.
    pub supply_up_at: Time,
    pub restart: Option<(u64, Restart)>,
    /// Each of these three faults holds the first frame that it may hit, and the bit to flip.
    pub misread: Option<(u64, u32)>,
    pub flip_data: Option<(u64, u32)>,
    pub flip_read_opcode: Option<(u64, u32)>,
    /// What the line reads as while the chip drives nothing, if not FFh.
    pub floating: Option<u8>,
    /// How many programs are still to succeed, and how many after them are to be weak.
    pub weak: (u64, u64),
    /// The value of `Stats::operations` before the operation that never ends.
    pub hang: Option<u64>,
    /// A frame, and the gap that follows it.
    pub pause: Option<(u64, Time)>,
    /// The percentage of frames that a gap follows, and the longest gap in nanoseconds.
    pub gaps: Option<(u8, u64)>,
}

impl Faults {
    /// Whether no fault can hit this frame, if it is a status read.
    #[inline]
    pub fn spare(&self, frame: u64) -> bool {
        let is_ahead = |fault: Option<(u64, u32)>| fault.is_none_or(|(from, _)| from > frame);
        self.disconnected.is_none()
            && self.fail_frame != Some(frame)
            && !self.drops(frame)
            && self.open_contact.is_none_or(|(from, end)| !(from..end).contains(&frame))
            && self.restart.is_none_or(|(at, _)| at > frame)
            && is_ahead(self.misread)
            && is_ahead(self.flip_read_opcode)
    }

    fn drops(&self, frame: u64) -> bool {
        self.drop_frames.is_some_and(|(first, pattern)| {
            frame.checked_sub(first).is_some_and(|place| place < 64 && pattern >> place & 1 == 1)
        })
    }
}

impl State {
    /// How many of the `len` bytes of a frame reach the chip, or `None` if the contact holds.
    pub fn connected_bytes(&mut self, frame: u64, len: u64) -> Option<u64> {
        if self.faults.disconnected.is_some() || self.now < self.faults.supply_up_at {
            return Some(0);
        }
        let connected = match self.faults.open_contact {
            _ if self.faults.drops(frame) => 0,
            Some((from, end)) if from == frame && frame < end => self.rng.u64(..len.max(1)),
            Some((from, end)) if (from..end).contains(&frame) => 0,
            _ => return None,
        };
        self.stats.lost_frames += 1;
        Some(connected)
    }

    /// The byte of a frame that reaches the chip with a wrong bit, and that bit as a mask.
    pub fn flipped_bit(&mut self, frame: u64, operations: &[Operation<'_, u8>]) -> Option<(u64, u8)> {
        let is_due = |fault: &mut (u64, u32)| fault.0 <= frame;
        let (byte, bit) = match operations {
            [Operation::Write(header), Operation::Write(data)] if !data.is_empty() => {
                let (_, bit) = self.faults.flip_data.take_if(is_due)?;
                (header.len() + bit as usize / 8 % data.len(), bit)
            }
            [Operation::Write([_, ..]), Operation::Read(_)] => {
                (0, self.faults.flip_read_opcode.take_if(is_due)?.1)
            }
            _ => return None,
        };
        self.stats.passing_faults += 1;
        Some((byte as u64, 1 << (bit % 8)))
    }
}

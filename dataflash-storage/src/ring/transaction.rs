//! A transaction that is being written, and the data that goes into it.

use super::{RingState, Update};
use crate::encoding::record::Place;
use crate::encoding::value::Encode;
use crate::volume::Reading;

/// A run of bytes to write. A record's body is a list of segments, so it never has to be in RAM as a whole.
#[derive(Clone, Copy)]
pub enum Segment<'a> {
    Bytes(&'a [u8]),
    /// A value and its encoded length.
    Value(&'a dyn Encode, u32),
    /// Bytes that are copied from the ring: their place, their length, and how to read them.
    Stored(Place, u32, Reading),
    Zeros(u32),
}

impl Segment<'_> {
    pub fn len(&self) -> u32 {
        match *self {
            Self::Bytes(bytes) => bytes.len() as u32,
            Self::Value(_, len) | Self::Stored(_, len, _) | Self::Zeros(len) => len,
        }
    }
}

/// A transaction in progress. The bytes that are not yet on the chip wait in the page buffer, at their offset
/// within the page.
///
/// The ring counts as not loaded until [`finish`](Self::finish) is called, as with an [`Update`].
#[must_use = "the ring stays unloaded until the transaction is finished"]
pub struct Transaction {
    /// The place of the next byte.
    pub place: Place,
    /// The bytes before this offset are on the chip. Any offset in a block fits in a `u16`, and the smaller struct
    /// takes less code to move.
    pub flushed: u16,
    /// The next record is the first record of the transaction.
    pub first: bool,
    /// The CRC of the last record's body.
    pub crc: u32,
    update: Update,
}

impl Transaction {
    pub const fn new(place: Place, update: Update) -> Self {
        Self { place, flushed: place.offset as u16, first: true, crc: 0, update }
    }

    /// Lets the next call trust `state`. Call this when the last record is written and all state in RAM includes it.
    pub const fn finish(self, state: &mut RingState) {
        self.update.finish(state);
    }
}

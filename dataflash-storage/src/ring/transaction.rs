//! A transaction that is being written, and the data that goes into it.

use crate::encoding::record::Place;
use crate::encoding::value::Encode;
use crate::volume::Reading;

/// A stretch of a record's body.
#[derive(Clone, Copy)]
pub enum Piece<'a> {
    Bytes(&'a [u8]),
    /// A value and its encoded length.
    Value(&'a dyn Encode, u32),
    /// So many bytes of the ring.
    Stored(Place, u32, Reading),
    Zeros(u32),
}

impl Piece<'_> {
    pub fn len(&self) -> u32 {
        match *self {
            Self::Bytes(bytes) => bytes.len() as u32,
            Self::Value(_, len) | Self::Stored(_, len, _) | Self::Zeros(len) => len,
        }
    }
}

/// A transaction in progress. Its unwritten bytes lie in the page buffer, at their place in the page.
pub struct Writer {
    pub place: Place,
    pub flushed: u32,
    pub first: bool,
    /// The CRC of the last record's body.
    pub crc: u32,
}

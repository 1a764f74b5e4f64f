//! The error that travels within a call on the volume or on a ring.

use crate::{Error, Region};

/// An [`Error`] that fits a register, if the bus's error does. Passing the larger one up through each function would
/// take several kilobytes of code, so only the public calls convert it.
#[derive(Clone, Copy)]
pub enum Fault<E> {
    Flash(dataflash_core::Error<E>),
    BadLayout {
        blocks: u16,
    },
    LayoutMismatch,
    Unreadable(Region),
    NoRegion(Region),
    NewerFormat {
        version: u8,
    },
    ForeignBlockSize,
    Damaged,
    Full,
    TooLarge {
        max: u16,
    },
    /// The size of the index, in little-endian order. No chip holds more keys than three bytes can count.
    TooManyKeys([u8; 3]),
    BadKey,
    KeyCollision,
    BufferTooSmall {
        needed: u16,
    },
    Encode,
    Decode,
    ResizeUnfinished,
}

const _: () = assert!(size_of::<Result<(), Fault<u8>>>() == 4);

impl<E> From<dataflash_core::Error<E>> for Fault<E> {
    fn from(error: dataflash_core::Error<E>) -> Self {
        Self::Flash(error)
    }
}

impl<E> From<Fault<E>> for Error<E> {
    #[inline(never)]
    fn from(fault: Fault<E>) -> Self {
        match fault {
            Fault::Flash(error) => Self::Flash(error),
            Fault::BadLayout { blocks } => Self::BadLayout { blocks },
            Fault::LayoutMismatch => Self::LayoutMismatch,
            Fault::Unreadable(region) => Self::Unreadable(region),
            Fault::NoRegion(region) => Self::NoRegion(region),
            Fault::NewerFormat { version } => Self::NewerFormat { version },
            Fault::ForeignBlockSize => Self::ForeignFilesystem { field: "block_size" },
            Fault::Damaged => Self::Damaged,
            Fault::Full => Self::Full,
            Fault::TooLarge { max } => Self::TooLarge { max },
            Fault::TooManyKeys([low, middle, high]) => {
                Self::TooManyKeys { max: u32::from_le_bytes([low, middle, high, 0]) as usize }
            }
            Fault::BadKey => Self::BadKey,
            Fault::KeyCollision => Self::KeyCollision,
            Fault::BufferTooSmall { needed } => Self::BufferTooSmall { needed: needed.into() },
            Fault::Encode => Self::Encode,
            Fault::Decode => Self::Decode,
            Fault::ResizeUnfinished => Self::ResizeUnfinished,
        }
    }
}

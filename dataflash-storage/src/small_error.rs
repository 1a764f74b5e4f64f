//! The error type that the volume and the rings use internally.

use crate::{Error, Region};

/// A form of [`Error`] that fits in a register, if the bus's error is small. Returning the larger `Error` from each
/// function would take several kilobytes of code, so only the public calls convert to it.
#[derive(Clone, Copy)]
pub enum SmallError<E> {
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

const _: () = assert!(size_of::<Result<(), SmallError<u8>>>() == 4);

impl<E> From<dataflash_core::Error<E>> for SmallError<E> {
    fn from(error: dataflash_core::Error<E>) -> Self {
        Self::Flash(error)
    }
}

impl<E> From<SmallError<E>> for Error<E> {
    #[inline(never)]
    fn from(error: SmallError<E>) -> Self {
        match error {
            SmallError::Flash(error) => Self::Flash(error),
            SmallError::BadLayout { blocks } => Self::BadLayout { blocks },
            SmallError::LayoutMismatch => Self::LayoutMismatch,
            SmallError::Unreadable(region) => Self::Unreadable(region),
            SmallError::NoRegion(region) => Self::NoRegion(region),
            SmallError::NewerFormat { version } => Self::NewerFormat { version },
            SmallError::ForeignBlockSize => Self::ForeignFilesystem { field: "block_size" },
            SmallError::Damaged => Self::Damaged,
            SmallError::Full => Self::Full,
            SmallError::TooLarge { max } => Self::TooLarge { max },
            SmallError::TooManyKeys([low, middle, high]) => {
                Self::TooManyKeys { max: u32::from_le_bytes([low, middle, high, 0]) as usize }
            }
            SmallError::BadKey => Self::BadKey,
            SmallError::KeyCollision => Self::KeyCollision,
            SmallError::BufferTooSmall { needed } => Self::BufferTooSmall { needed: needed.into() },
            SmallError::Encode => Self::Encode,
            SmallError::Decode => Self::Decode,
            SmallError::ResizeUnfinished => Self::ResizeUnfinished,
        }
    }
}

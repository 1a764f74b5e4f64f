//! The error type of the public calls.

use crate::Region;

/// An error from the storage layer. `E` is the bus's own error.
///
/// The storage stays usable after any error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Error<E> {
    /// The driver failed.
    #[error("{0}")]
    Flash(dataflash_core::Error<E>),
    /// The layout does not suit the chip.
    #[error(
        "the layout does not suit the chip's {blocks} blocks: a store needs at least 2, a log 3, \
         and the rest, for files, must not be exactly 1"
    )]
    BadLayout {
        /// The number of blocks that the chip has for all regions together.
        blocks: u16,
    },
    /// The chip holds another layout, which `Storage::stored_layout` can name. Nothing was written.
    #[error("the chip holds another layout than the one asked for")]
    LayoutMismatch,
    /// A region is not blank, but holds nothing that can be opened. Nothing was written to it.
    #[error("the {0} region is neither blank nor readable")]
    Unreadable(Region),
    /// The layout gives this region no blocks.
    #[error("the layout has no {0} region")]
    NoRegion(Region),
    /// A later release of this library wrote the data on the chip. Nothing was written.
    #[error("format version {version} is newer than this firmware")]
    NewerFormat {
        /// The version on the chip.
        version: u8,
    },
    /// The littlefs volume was made with a setting that cannot be used here.
    #[error("the littlefs volume has another {field}; `dataflash convert` can rebuild it")]
    ForeignFilesystem {
        /// The setting, by its littlefs name.
        field: &'static str,
    },
    /// A record or a file fails its checksum.
    #[error("the data is damaged")]
    Damaged,
    /// There is no room now. Removing or discarding something makes room.
    #[error("there is no room left")]
    Full,
    /// The data can never fit, even in an empty region.
    #[error("this can never fit: the most is {max} bytes")]
    TooLarge {
        /// The limit that the data exceeds, in bytes.
        max: u16,
    },
    /// The index is too small for the keys. Raise `KEYS` in the `Storage` type.
    #[error("there are more keys than the {max} that the index holds")]
    TooManyKeys {
        /// The size of the index.
        max: usize,
    },
    /// A key is empty or too long.
    #[error("a key must have 1 to {} bytes", crate::MAX_KEY_LEN)]
    BadKey,
    /// Another key in the store has the same 48-bit hash. Nothing was written.
    #[error("another key has the same hash; choose another name")]
    KeyCollision,
    /// The buffer is too small for the value or the file.
    #[error("the buffer is too small: {needed} bytes are needed")]
    BufferTooSmall {
        /// The buffer size that is needed, in bytes.
        needed: usize,
    },
    /// postcard cannot encode the value.
    #[error("the value cannot be encoded")]
    Encode,
    /// The stored bytes are not exactly one value of the type that was asked for. The type is not stored, so a
    /// wrong type can also give a wrong value instead of this error.
    #[error("the stored value is not of the type asked for")]
    Decode,
    /// There is no such file or folder.
    #[error("no such file or folder")]
    NotFound,
    /// The path is taken.
    #[error("the path already exists")]
    AlreadyExists,
    /// A folder was expected.
    #[error("not a folder")]
    NotADirectory,
    /// A file was expected.
    #[error("is a folder")]
    IsADirectory,
    /// The folder still has entries.
    #[error("the folder is not empty")]
    DirectoryNotEmpty,
    /// The path is not one that can be stored.
    #[error("a path must be UTF-8 of at most 255 bytes, with no NUL, `.` or `..` part, or reserved name")]
    BadPath,
    /// The call makes no sense here, such as a write to a file that was opened for reading, or a
    /// move of a folder into itself.
    #[error("the operation is not valid here")]
    Invalid,
    /// Your own closure can return this error to abandon a change to a file.
    #[error("the change was abandoned")]
    Aborted,
    /// The `BLOCKS` of a littlefs2 adapter is not the size of the files.
    #[error("the files have {blocks} blocks, so BLOCKS must be that")]
    WrongBlockCount {
        /// The value that `BLOCKS` must have.
        blocks: u16,
    },
    /// Too many handles are open. Drop one, or call `Files::close_handles` if some were leaked.
    #[error("no more than {max} handles can be open")]
    TooManyHandles {
        /// The largest number of handles that can be open.
        max: u8,
    },
    /// The handle belongs to another `Storage`, or it was closed by a failed write, a format,
    /// `Files::close_handles` or `Storage::littlefs2`. Data that the handle had not committed is lost.
    #[error("the handle is closed")]
    Closed,
    /// Another call has changed, moved or removed the file since the handle was opened or last
    /// committed. Nothing was written.
    #[error("the file was changed while the handle was open")]
    Conflict,
    /// A `Storage::resize` was interrupted. Call it again. Nothing has been lost.
    #[error("a resize was interrupted, and has to be finished first")]
    ResizeUnfinished,
}

impl<E> From<dataflash_core::Error<E>> for Error<E> {
    fn from(error: dataflash_core::Error<E>) -> Self {
        Self::Flash(error)
    }
}

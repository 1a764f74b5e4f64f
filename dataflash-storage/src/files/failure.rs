//! The error type that the file code uses internally. Each public call converts it to an [`Error`].

#![allow(missing_docs)] // These items are public only for `host_tool`.

use super::pins::MAX_HANDLES;
use crate::littlefs::metadata::{MAX_APP, Unreadable};
use crate::{Error, Region};

/// The fields of a superblock that can make a filesystem unusable, by their littlefs names.
pub const FIELDS: [&str; 5] =
    ["disk_version", "block_size", "block_count", "name_max", "file_max or attr_max"];

/// An error that takes only two bytes, which keeps the code small.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The driver has failed. The driver's own error is kept apart, in the `Medium` that wraps the driver,
    /// until `into_error` needs it.
    Flash,
    Damaged,
    /// No root folder was found.
    Unreadable,
    /// A field of the superblock has an unsupported value. The number is the field's index in `FIELDS`.
    Foreign(u8),
    NewerFormat(u8),
    Full,
    /// There is no room for a write to a file, and the write has changed nothing.
    WriteRefused,
    NotFound,
    AlreadyExists,
    NotADirectory,
    IsADirectory,
    DirectoryNotEmpty,
    BadPath,
    Invalid,
    Aborted,
    Encode,
    AppValueTooLarge,
    TooManyHandles,
    Conflict,
}

pub type Outcome<T = ()> = Result<T, Failure>;

impl Failure {
    /// Converts the failure to the public error. `flash` is the driver's last error.
    pub fn into_error<E>(self, flash: Option<dataflash_core::Error<E>>) -> Error<E> {
        match self {
            Self::Flash => flash.map_or(Error::Aborted, Error::Flash),
            Self::Damaged => Error::Damaged,
            Self::Unreadable => Error::Unreadable(Region::Files),
            Self::Foreign(index) => {
                Error::ForeignFilesystem { field: FIELDS[usize::from(index) % FIELDS.len()] }
            }
            Self::NewerFormat(version) => Error::NewerFormat { version },
            Self::Full | Self::WriteRefused => Error::Full,
            Self::NotFound => Error::NotFound,
            Self::AlreadyExists => Error::AlreadyExists,
            Self::NotADirectory => Error::NotADirectory,
            Self::IsADirectory => Error::IsADirectory,
            Self::DirectoryNotEmpty => Error::DirectoryNotEmpty,
            Self::BadPath => Error::BadPath,
            Self::Invalid => Error::Invalid,
            Self::Aborted => Error::Aborted,
            Self::Encode => Error::Encode,
            Self::AppValueTooLarge => Error::TooLarge { max: MAX_APP as u16 },
            Self::TooManyHandles => Error::TooManyHandles { max: MAX_HANDLES as u8 },
            Self::Conflict => Error::Conflict,
        }
    }
}

impl From<Unreadable> for Failure {
    fn from(reason: Unreadable) -> Self {
        match reason {
            Unreadable::NewerVersion(version) => Self::NewerFormat(version),
            Unreadable::Damaged => Self::Damaged,
        }
    }
}

/// Turns [`Failure::Damaged`] into `None`, for callers that can continue without the damaged item.
pub fn unless_damaged<T>(outcome: Outcome<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(Failure::Damaged) => Ok(None),
        outcome => outcome.map(Some),
    }
}

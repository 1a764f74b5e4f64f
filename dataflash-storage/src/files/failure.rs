//! The error that travels within a call on files.

#![allow(missing_docs)] // It is public only for `host_tool`.

use super::pins::MAX_HANDLES;
use crate::littlefs::metadata::{MAX_APP, Unreadable};
use crate::{Error, Region};

/// The fields of a superblock that can make a filesystem unusable, by their littlefs names.
pub const FIELDS: [&str; 5] =
    ["disk_version", "block_size", "block_count", "name_max", "file_max or attr_max"];

/// An [`Error`] in two bytes, which keeps the code small. The driver's own error waits in the medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Flash,
    Damaged,
    /// There is no root.
    Unreadable,
    /// The superblock does not suit, in the one of `FIELDS` with this index.
    Foreign(u8),
    NewerFormat(u8),
    Full,
    /// The same for a write to a file that was refused before it changed anything.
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
    /// `flash` is the driver's last error.
    pub fn explain<E>(self, flash: Option<dataflash_core::Error<E>>) -> Error<E> {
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

/// For a read that may meet damage, and can go on without what it was to read.
pub fn unless_damaged<T>(outcome: Outcome<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(Failure::Damaged) => Ok(None),
        outcome => outcome.map(Some),
    }
}

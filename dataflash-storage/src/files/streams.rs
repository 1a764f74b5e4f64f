//! Open files as `embedded_io` streams, in both versions of it that are in wide use.

use core::fmt::Debug;

use dataflash_core::Bus;
use dataflash_core::geometry::Geometry;

use super::{File, OpenFile};
use crate::Error;

macro_rules! streams {
    ($($io:ident)*) => {$(
        impl<E: Debug> $io::Error for Error<E> {
            fn kind(&self) -> $io::ErrorKind {
                use $io::ErrorKind;
                match self {
                    Self::NotFound => ErrorKind::NotFound,
                    Self::AlreadyExists => ErrorKind::AlreadyExists,
                    Self::Damaged => ErrorKind::InvalidData,
                    Self::Full => ErrorKind::OutOfMemory,
                    Self::Invalid | Self::BadPath => ErrorKind::InvalidInput,
                    Self::Flash(dataflash_core::Error::Timeout) => ErrorKind::TimedOut,
                    _ => ErrorKind::Other,
                }
            }
        }

        // A `File` is committed when its closure returns.
        streams!($io, [E: Debug], File<'_, E>, E, |_| Ok(()));
        streams!($io, [B: Bus, G: Geometry], OpenFile<'_, B, G>, B::Error, OpenFile::flush_stream);
    )*};
    ($io:ident, [$($parameters:tt)*], $file:ty, $bus_error:ty, $flush:expr) => {
        impl<$($parameters)*> $io::ErrorType for $file {
            type Error = Error<$bus_error>;
        }

        impl<$($parameters)*> $io::Read for $file {
            fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Self::Error> {
                Self::read(self, buffer)
            }
        }

        /// `flush` commits a handle that appends. It does nothing to a new file, which must appear whole.
        impl<$($parameters)*> $io::Write for $file {
            fn write(&mut self, bytes: &[u8]) -> Result<usize, Self::Error> {
                Self::write(self, bytes).map(|()| bytes.len())
            }

            fn flush(&mut self) -> Result<(), Self::Error> {
                let flush: fn(&mut Self) -> _ = $flush;
                flush(self)
            }
        }

        impl<$($parameters)*> $io::Seek for $file {
            fn seek(&mut self, from: $io::SeekFrom) -> Result<u64, Self::Error> {
                let position = match from {
                    $io::SeekFrom::Start(offset) => Some(offset),
                    $io::SeekFrom::End(offset) => u64::from(self.size()).checked_add_signed(offset),
                    $io::SeekFrom::Current(offset) => u64::from(self.position()).checked_add_signed(offset),
                };
                let position = position.and_then(|position| position.try_into().ok()).ok_or(Error::Invalid)?;
                Self::seek(self, position).map(|()| position.into())
            }
        }
    };
}

streams!(embedded_io embedded_io_06);

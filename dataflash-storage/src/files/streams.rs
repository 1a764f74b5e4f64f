//! The `embedded_io` and `embedded_io_async` traits for open files. Two versions of each crate are in wide
//! use, so both versions are implemented.

use core::fmt::Debug;

use dataflash_core::asynch::Bus as AsyncBus;
use dataflash_core::geometry::Geometry;

use crate::{Error, File, OpenFile, asynch};

macro_rules! streams {
    ($($io:ident $async_io:ident;)*) => {$(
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

        stream!($io, [E: Debug], File<'_, E>, E, []);
        stream!($io, [B: dataflash_core::Bus, G: Geometry], OpenFile<'_, B, G>, B::Error, []);
        stream!($async_io, [B: AsyncBus, G: Geometry], asynch::File<'_, B, G>, B::Error, [async await]);
        stream!($async_io, [B: AsyncBus, G: Geometry], asynch::OpenFile<'_, B, G>, B::Error, [async await]);
    )*};
}

macro_rules! stream {
    ($io:ident, [$($parameters:tt)*], $file:ty, $bus_error:ty, [$($async:tt $await:tt)?]) => {
        impl<$($parameters)*> $io::ErrorType for $file {
            type Error = Error<$bus_error>;
        }

        impl<$($parameters)*> $io::Read for $file {
            $($async)? fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Self::Error> {
                Self::read(self, buffer)$(.$await)?
            }
        }

        /// `flush` commits a handle that was opened with `Open::Append`. For any other file it does nothing,
        /// because a new file must not appear before it is complete.
        impl<$($parameters)*> $io::Write for $file {
            $($async)? fn write(&mut self, bytes: &[u8]) -> Result<usize, Self::Error> {
                Self::write(self, bytes)$(.$await)?.map(|()| bytes.len())
            }

            $($async)? fn flush(&mut self) -> Result<(), Self::Error> {
                self.flush_stream()$(.$await)?
            }
        }

        impl<$($parameters)*> $io::Seek for $file {
            $($async)? fn seek(&mut self, from: $io::SeekFrom) -> Result<u64, Self::Error> {
                let position = match from {
                    $io::SeekFrom::Start(offset) => Some(offset),
                    $io::SeekFrom::End(offset) => u64::from(self.size()).checked_add_signed(offset),
                    $io::SeekFrom::Current(offset) => u64::from(Self::position(self)).checked_add_signed(offset),
                };
                let position = position.and_then(|position| position.try_into().ok()).ok_or(Error::Invalid)?;
                Self::seek(self, position).map(|()| position.into())
            }
        }
    };
}

streams! {
    embedded_io embedded_io_async;
    embedded_io_06 embedded_io_async_06;
}

// A `File` is committed when its closure returns, so `flush` has nothing to do.
impl<E> File<'_, E> {
    fn flush_stream(&mut self) -> Result<(), Error<E>> {
        Ok(())
    }
}

impl<B: AsyncBus, G: Geometry> asynch::File<'_, B, G> {
    async fn flush_stream(&mut self) -> Result<(), Error<B::Error>> {
        Ok(())
    }
}

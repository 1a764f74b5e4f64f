//! The blocking [`File`]. It hides the types of the bus and the geometry behind a trait object, so that a
//! function that takes a file needs to name only the type of the bus's error.

use dataflash_core::Bus;
use dataflash_core::geometry::Geometry;

use crate::Error;
use crate::blocking::TypedFile;

/// A file that is open inside a closure. `E` is the error type of the bus.
pub struct File<'a, E>(&'a mut dyn AnyFile<E>);

impl<'a, E> File<'a, E> {
    pub(crate) fn new<B: Bus<Error = E>, G: Geometry>(file: &'a mut TypedFile<'_, B, G>) -> Self {
        Self(file)
    }
}

macro_rules! forward {
    ($($(#[$doc:meta])* fn $name:ident($self:ident: $receiver:ty $(, $argument:ident: $type:ty)?) -> $result:ty;)*) => {
        trait AnyFile<E> {$(
            fn $name($self: $receiver $(, $argument: $type)?) -> $result;
        )*}

        impl<E, B: Bus<Error = E>, G: Geometry> AnyFile<E> for TypedFile<'_, B, G> {$(
            fn $name($self: $receiver $(, $argument: $type)?) -> $result {
                TypedFile::$name($self $(, $argument)?)
            }
        )*}

        impl<E> File<'_, E> {$(
            $(#[$doc])*
            pub fn $name($self: $receiver $(, $argument: $type)?) -> $result {
                $self.0.$name($($argument)?)
            }
        )*}
    };
}

forward! {
    /// Returns the length of the file, in bytes.
    fn size(self: &Self) -> u32;
    /// Returns the offset of the next read or write.
    fn position(self: &Self) -> u32;
    /// Moves to an offset. A write beyond the end fills the gap with zeros.
    fn seek(self: &mut Self, position: u32) -> Result<(), Error<E>>;
    /// Fills `buffer`, or reads to the end of the file. Returns the number of bytes read.
    ///
    /// The checksum is verified when every byte has been read in order. If it does not match, the read that
    /// reaches the end gives [`Error::Damaged`]. You may read other parts of the file in between. Bytes that
    /// you read only out of order are not verified.
    fn read(self: &mut Self, buffer: &mut [u8]) -> Result<usize, Error<E>>;
    /// Writes all of `bytes`.
    fn write(self: &mut Self, bytes: &[u8]) -> Result<(), Error<E>>;
    /// Cuts the file short, or extends it with zeros.
    fn set_size(self: &mut Self, size: u32) -> Result<(), Error<E>>;
}

dataflash_core::extension::opaque! {
    File [E] ['_, E];
}

//! Encoding values with postcard, a part at a time, so that no buffer has to hold a whole value.

use postcard::ser_flavors::Flavor;
use serde::ser::SerializeTuple;
use serde::{Deserialize, Serialize, Serializer};

use crate::Error;
use crate::small_error::SmallError;

/// Bytes that are stored as they are, wherever a value is expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Raw<'a>(pub &'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // postcard gives a tuple no length prefix.
        let mut tuple = serializer.serialize_tuple(self.0.len())?;
        self.0.iter().try_for_each(|byte| tuple.serialize_element(byte))?;
        tuple.end()
    }
}

/// A value of any type. The storage code takes `dyn Encode`, so the firmware holds only one copy of that code.
pub trait Encode {
    /// Encodes the value, skips the first `skip` bytes, and puts as many of the rest in `out` as fit. Returns the
    /// length of the whole encoding.
    ///
    /// A long value is encoded again for each page, because async code cannot pause serde.
    fn window(&self, skip: usize, out: &mut [u8]) -> Option<usize>;
}

impl<T: Serialize> Encode for T {
    fn window(&self, skip: usize, out: &mut [u8]) -> Option<usize> {
        postcard::serialize_with_flavor(self, WindowSink { skip, out, len: 0 }).ok()
    }
}

struct WindowSink<'a> {
    skip: usize,
    out: &'a mut [u8],
    len: usize,
}

impl Flavor for WindowSink<'_> {
    type Output = usize;

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        if let Some(place) = self.out.get_mut(self.len.wrapping_sub(self.skip)) {
            *place = byte;
        }
        self.len += 1;
        Ok(())
    }

    fn finalize(self) -> postcard::Result<usize> {
        Ok(self.len)
    }
}

pub fn len<E>(value: &dyn Encode) -> Result<usize, SmallError<E>> {
    value.window(0, &mut []).ok_or(SmallError::Encode)
}

/// Decodes a value. Unused bytes are an error, because they mean that the value was stored as another type.
pub fn decode<'a, T: Deserialize<'a>, E>(bytes: &'a [u8]) -> Result<T, Error<E>> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        _ => Err(Error::Decode),
    }
}

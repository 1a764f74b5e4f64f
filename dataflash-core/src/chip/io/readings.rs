//! Reads that can be believed, although the bus may flip a bit or lose a frame.
//!
//! A frame that never reaches the chip reads as all FFh or all 00h, and so can real data. Any other reading
//! is called *live*, because only the chip can have given it. To *prove* bytes that are not live, the driver
//! copies their page to a buffer and writes a live *marker* byte after them. It then reads the bytes and the
//! marker in one frame.
//!
//! One wrong bit in the opcode turns the write of a marker into a write to the page in its address. That
//! address therefore names a page that holds no data, the `marker_page`.

use super::{Bus, Chip, Result, TRIES, bisync};
use crate::chip::command::Buffers;
use crate::geometry::Geometry;
use crate::{Buffer, Error, Lanes, Operation, Page, ReadCommand};

/// The bytes that are handled at a time on the stack. It divides a page as shipped.
pub(crate) const CHUNK: usize = 88;
/// The most readings after the first. Two readings in a row can then agree even if two others were wrong.
const MORE_READINGS: u32 = 6;
/// A bit that a power cut left halfway is very likely to read as 1 twice in this many readings.
const UNSTEADY_READINGS: u32 = 40;

/// Room for a chunk, and for the marker behind it.
pub(crate) type Scratch = [u8; CHUNK + 1];

/// How often bytes are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Readings {
    One,
    /// The bytes are read until two readings agree. The value says how the later readings treat blank bytes.
    TwoThatAgree(IfBlank),
}

/// What the driver does if a reading is all FFh or all 00h, which a dead line gives too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfBlank {
    /// The reading is trusted if the chip then gives a plausible status.
    Trust,
    /// The bytes are read again with a marker, which overwrites a buffer.
    Prove,
    /// The bytes are read with a marker even if only the last byte is FFh or 00h, because the contact may
    /// have opened during the frame.
    ProveToTheEnd,
}

/// Whether the shorter slice equals the start of the longer slice. Unlike `==`, this needs no `memcmp` in a
/// bootloader.
pub(super) fn agree(one: &[u8], other: &[u8]) -> bool {
    one.iter().zip(other).fold(0, |bits, (one, other)| bits | one ^ other) == 0
}

/// Whether these bytes are anything but all FFh or all 00h.
pub(super) fn is_live(bytes: &[u8]) -> bool {
    match bytes {
        [0 | 0xFF, rest @ ..] => !agree(bytes, rest),
        _ => !bytes.is_empty(),
    }
}

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Reads once, with an opcode that one wrong bit cannot turn into an erase or a program.
    pub(crate) async fn read_once(&mut self, offset: u32, data: &mut [u8]) -> Result<(), B> {
        self.identify().await?;
        self.read_array(ReadCommand::bit_error_safe(self.lanes()), offset, data).await
    }

    pub(crate) async fn read_as(
        &mut self,
        readings: Readings,
        offset: u32,
        data: &mut [u8],
    ) -> Result<(), B> {
        self.read_once(offset, data).await?;
        if let Readings::TwoThatAgree(blank) = readings {
            self.confirm_read(blank, offset, data).await
        } else {
            Ok(())
        }
    }

    /// Reads the bytes at `offset` again until two readings agree. `data` must hold the first reading. The
    /// readings of a torn page may never agree, and `data` then holds the last reading.
    pub(crate) async fn confirm_read(
        &mut self,
        blank: IfBlank,
        mut offset: u32,
        mut data: &mut [u8],
    ) -> Result<(), B> {
        let again = &mut [0; CHUNK + 1];
        while !data.is_empty() {
            let (chunk, rest) = data.split_at_mut(self.chunk_len(offset, data.len()));
            for left in (0..MORE_READINGS).rev() {
                // The last reading is used unchecked, so it is taken from the array. A buffer could hold
                // noise after a dip in the supply.
                let blank = if left == 0 { IfBlank::Trust } else { blank };
                self.read_chunk(blank, offset, chunk.len(), again).await?;
                // This compares and copies in one pass, which keeps `memcpy` out of a bootloader.
                let changes = chunk
                    .iter_mut()
                    .zip(&*again)
                    .fold(0, |bits, (old, &new)| bits | core::mem::replace(old, new) ^ new);
                if changes == 0 {
                    break;
                }
            }
            (offset, data) = (offset + chunk.len() as u32, rest);
        }
        Ok(())
    }

    /// Reads bytes of a torn page so that they come out the same every time: a bit that flickers is
    /// taken as erased. It has to read as 1 twice, so that one misread bit changes nothing.
    #[inline(never)]
    pub(crate) async fn read_unsteady(
        &mut self,
        blank: IfBlank,
        mut offset: u32,
        mut data: &mut [u8],
    ) -> Result<(), B> {
        while !data.is_empty() {
            let (twice, rest) = data.split_at_mut(self.chunk_len(offset, data.len()));
            let [once, reading] = &mut [[0; CHUNK + 1]; 2];
            twice.fill(0);
            for _ in 0..UNSTEADY_READINGS {
                // Prove every reading or none. Repeating only the blank readings would favour the zeros.
                if blank == IfBlank::Trust {
                    self.read_once(offset, &mut reading[..twice.len()]).await?;
                } else {
                    self.read_through_buffer(offset, twice.len(), reading).await?;
                }
                for (twice, (once, reading)) in twice.iter_mut().zip(once.iter_mut().zip(&*reading)) {
                    *twice |= *once & reading;
                    *once |= reading;
                }
            }
            (offset, data) = (offset + twice.len() as u32, rest);
        }
        Ok(())
    }

    /// Whether the array holds `expected` at `offset`. It must lie within one page.
    pub(crate) async fn holds(
        &mut self,
        blank: IfBlank,
        mut offset: u32,
        expected: &[u8],
    ) -> Result<bool, B> {
        let found = &mut [0; CHUNK + 1];
        for chunk in expected.chunks(CHUNK) {
            self.read_chunk(blank, offset, chunk.len(), found).await?;
            if !agree(found, chunk) {
                return Ok(false);
            }
            offset += chunk.len() as u32;
        }
        Ok(true)
    }

    /// Whether `len` bytes at `offset` read as FFh. They must lie within one page.
    pub(crate) async fn is_blank(&mut self, blank: IfBlank, mut offset: u32, len: u32) -> Result<bool, B> {
        let end = offset + len;
        while offset < end {
            let len = CHUNK.min((end - offset) as usize);
            if !self.holds(blank, offset, &[0xFF; CHUNK][..len]).await? {
                return Ok(false);
            }
            offset += len as u32;
        }
        Ok(true)
    }

    /// Reads up to a chunk of one page into the start of `scratch`, and may overwrite one byte more.
    pub(crate) async fn read_chunk(
        &mut self,
        blank: IfBlank,
        offset: u32,
        len: usize,
        scratch: &mut Scratch,
    ) -> Result<(), B> {
        self.read_once(offset, &mut scratch[..len]).await?;
        let start = if blank == IfBlank::ProveToTheEnd { len.saturating_sub(1) } else { 0 };
        if blank == IfBlank::Trust || is_live(&scratch[start..len]) {
            return Ok(());
        }
        self.read_through_buffer(offset, len, scratch).await
    }

    /// Reads up to a chunk of one page through a buffer, with a marker at the end of each frame.
    async fn read_through_buffer(&mut self, offset: u32, len: usize, scratch: &mut Scratch) -> Result<(), B> {
        let (mut done, most) = (0, self.max_transfer().max(2) - 1);
        while done < len {
            let end = len.min(done.saturating_add(most));
            self.read_marked_frame(offset + done as u32, &mut scratch[done..=end]).await?;
            done = end;
        }
        Ok(())
    }

    /// Reads bytes and their marker in one frame. The last byte of `scratch` receives the marker.
    async fn read_marked_frame(&mut self, offset: u32, scratch: &mut [u8]) -> Result<(), B> {
        let len = scratch.len() - 1;
        let size = self.page_size();
        let (page, byte) = (Page(offset / size), offset % size);
        debug_assert!(byte + len as u32 <= size, "the chunk crosses the end of a page");
        // A program that the user has suspended keeps its buffer.
        let is_held =
            self.suspended_program.is_some_and(|activity| activity.buffer == Buffers::of(Buffer::One));
        let buffer = if is_held { Buffer::Two } else { Buffer::One };
        // Try several markers, because the data may start with the same byte as a marker. A torn page may
        // even start with a different marker at each reading.
        for &marker in &[0x5A, 0xA5, 0x3C, 0xC3] {
            // The transfer overwrites this marker. If the marker is still there afterwards, the command was
            // lost.
            self.mark_buffer(buffer, byte, marker).await?;
            self.run(Operation::Transfer(buffer, page)).await?;
            // This marker arrives behind the data. A read of the buffer wraps round at its end (§5.7).
            self.put_marker(buffer, (byte + len as u32) % size, marker).await?;
            self.fetch_buffer(buffer, byte, scratch).await?;
            if scratch[0] != marker && scratch[len] == marker {
                return Ok(());
            }
        }
        Err(self.lose_contact())
    }

    /// Puts a live byte in a buffer, and makes sure that it is there.
    pub(super) async fn mark_buffer(&mut self, buffer: Buffer, byte: u32, marker: u8) -> Result<(), B> {
        debug_assert!(is_live(&[marker]));
        let mut found = [0];
        for _ in 0..TRIES {
            self.put_marker(buffer, byte, marker).await?;
            self.fetch_buffer(buffer, byte, &mut found).await?;
            if found == [marker] {
                return Ok(());
            }
        }
        Err(self.lose_contact())
    }

    /// Names the page that a marker's write overwrites if its opcode arrives wrong.
    pub(crate) fn set_marker_page(&mut self, page: u32) {
        self.marker_page = page as u16;
    }

    /// Writes a marker to a buffer. The address names the marker page, which the chip ignores in a buffer
    /// write (§6.1).
    async fn put_marker(&mut self, buffer: Buffer, byte: u32, marker: u8) -> Result<(), B> {
        self.wait().await?;
        let header = self.shape().header(buffer.pick(0x84, 0x87), self.marker_page.into(), byte);
        self.send_wide(&header[..4], Lanes::One, &[marker]).await
    }

    /// Reads a buffer in one frame, which may wrap round.
    pub(super) async fn fetch_buffer(&mut self, buffer: Buffer, byte: u32, data: &mut [u8]) -> Result<(), B> {
        self.wait().await?;
        self.fetch(&self.shape().header(buffer.pick(0xD4, 0xD6), 0, byte)[..5], data).await
    }

    pub(super) fn lose_contact(&mut self) -> Error<B::Error> {
        self.require_start_up();
        Error::NoChip
    }

    /// How many of `len` bytes at `offset` make up the next chunk.
    fn chunk_len(&self, offset: u32, len: usize) -> usize {
        len.min(CHUNK).min((self.page_size() - offset % self.page_size()) as usize)
    }
}

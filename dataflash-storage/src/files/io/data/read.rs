//! Reading a file, and checking it against its CRC.

use super::{Disk, Editor, Medium, bisync};
use crate::files::content::{Access, Base, Content};
use crate::files::failure::{Failure, Outcome};
use crate::littlefs::skip_list::{self, Chain, POINTER};
use crate::volume::Reading;

#[bisync]
impl<M: Medium> Disk<'_, M> {
    /// Follows the skip list back from the head of `chain` to the block with this `index`.
    pub(super) async fn seek_back(&mut self, mut chain: Chain, index: u32) -> Outcome<Chain> {
        while chain.index > index {
            let level = (chain.index - index).ilog2().min(chain.index.trailing_zeros());
            chain = Chain {
                head: self.word(chain.head, POINTER * level).await?,
                index: chain.index - (1 << level),
            };
        }
        Ok(chain)
    }

    /// Reads from the base of `content`. Bytes after the end of the base read as zeros.
    pub async fn read_base(
        &mut self,
        content: &mut Content,
        mut position: u32,
        mut out: &mut [u8],
        reading: Reading,
    ) -> Outcome {
        while !out.is_empty() && position < content.base_len {
            let (block, offset, reading) = match content.base {
                Base::Inline { block, offset } => (block, offset + position, Reading::Confirmed),
                Base::List(whole) => {
                    let (index, offset) = skip_list::locate(position, self.block_size);
                    let from = content.recent.filter(|recent| recent.index >= index).unwrap_or(whole);
                    (content.recent.insert(self.seek_back(from, index).await?).head, offset, reading)
                }
            };
            let len = (self.block_size - offset).min(content.base_len - position);
            let (chunk, rest) = out.split_at_mut(out.len().min(len as usize));
            for &reading in &[reading, Reading::Confirmed] {
                self.read(block, offset, chunk, reading).await?;
                // If a frame is lost on the bus, its bytes read as FFh. So a chunk that is all FFh is read
                // again.
                if reading == Reading::Confirmed || chunk.iter().any(|&byte| byte != 0xFF) {
                    break;
                }
            }
            (position, out) = (position + chunk.len() as u32, rest);
        }
        out.fill(0);
        Ok(())
    }
}

#[bisync]
impl<M: Medium> Editor<'_, M> {
    /// Fills `out` from the present position, or reads to the end, and returns the number of bytes read.
    pub async fn read(&mut self, out: &mut [u8], reading: Reading) -> Outcome<usize> {
        if self.content.access == Access::Failed {
            return Err(Failure::Invalid);
        }
        let len = self.read_at(self.content.position, out, reading).await?;
        self.content.position += len as u32;
        self.content.check(self.content.position - len as u32, &out[..len]).map(|()| len)
    }

    async fn read_at(&mut self, position: u32, out: &mut [u8], reading: Reading) -> Outcome<usize> {
        self.finish_build().await?;
        let len = out.len().min(self.content.size.saturating_sub(position) as usize);
        if !self.content.is_building {
            self.filesystem.disk.read_base(self.content, position, &mut out[..len], reading).await?;
        } else if len > 0 {
            out[..len].copy_from_slice(&self.buffer[position as usize..][..len]);
        }
        Ok(len)
    }

    /// Reads and verifies the whole file, one `buffer` at a time, and returns the file's CRC. If the file
    /// fits in `buffer`, the buffer then holds the whole content.
    pub async fn read_all(&mut self, buffer: &mut [u8]) -> Outcome<u32> {
        // Without a checksum, only a second reading can detect a misread bit.
        let mut reading = if self.content.crc.is_some() { Reading::Once } else { Reading::Confirmed };
        let mut position = 0;
        loop {
            if position == 0 {
                (self.content.checked_len, self.content.checked_crc) = (0, 0);
            }
            let outcome = match self.read_at(position, buffer, reading).await {
                Ok(len) => self.content.check(position, &buffer[..len]).map(|()| position += len as u32),
                Err(failure) => Err(failure),
            };
            match outcome {
                Err(Failure::Damaged) if reading == Reading::Once => {
                    (position, reading) = (0, Reading::Confirmed)
                }
                Ok(()) if position < self.content.size => {}
                outcome => return outcome.map(|()| self.content.checked_crc),
            }
        }
    }

    /// Reads the whole file, and returns its CRC. If the file has a checksum, the CRC must match it.
    pub async fn verify(&mut self) -> Outcome<u32> {
        self.read_all(&mut [0; 128]).await
    }
}

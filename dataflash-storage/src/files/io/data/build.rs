//! Writing to a file: building its new chain of blocks.

use core::ops::Range;

use super::{Editor, Medium, Upkeep, bisync};
use crate::encoding::checksum;
use crate::files::content::{Base, Build, ContentChange};
use crate::files::failure::{Failure, Outcome};
use crate::littlefs::pair::Structure;
use crate::littlefs::skip_list::{self, Chain};
use crate::volume::Reading;

#[bisync]
impl<M: Medium> Editor<'_, M> {
    /// Writes all of `bytes` at the present position.
    pub async fn write(&mut self, bytes: &[u8]) -> Outcome {
        if bytes.is_empty() {
            return Ok(());
        }
        let change = self.begin_change(self.content.position).await?;
        self.write_at(self.content.position, bytes).await?;
        let content = &mut *self.content;
        content.crc = content.crc.map(|crc| checksum::extend(crc, bytes));
        content.position += bytes.len() as u32;
        change.finish(content);
        Ok(())
    }

    /// Cuts the file short, or extends it with zeros.
    pub async fn set_size(&mut self, size: u32) -> Outcome {
        if size > i32::MAX as u32 {
            return Err(Failure::Invalid);
        }
        let change = self.begin_change(size).await?;
        let content = &mut *self.content;
        if size > content.size {
            self.write_at(size, &[]).await?;
        } else if content.is_building && size < content.build.end {
            if content.build.is_in_memory() {
                (content.build.end, content.build.offset) = (size, size);
            } else {
                content.size = content.build.end;
                self.finish_build().await?;
            }
        }
        let content = &mut *self.content;
        (content.size, content.base_len) = (size, content.base_len.min(size));
        change.finish(content);
        Ok(())
    }

    /// Starts a change at the offset `at`. The file counts as failed until the caller finishes the change.
    async fn begin_change(&mut self, at: u32) -> Outcome<ContentChange> {
        let change = self.content.begin_change()?;
        // Only an append can extend the old checksum. After any other change, the commit computes a new
        // checksum, which would hide earlier damage. So the old content is verified first.
        if at != self.content.size {
            if self.content.crc.is_some() {
                self.verify().await?;
            }
            (self.content.crc, self.content.checked_len, self.content.checked_crc) = (None, 0, 0);
        }
        Ok(change)
    }

    async fn write_at(&mut self, position: u32, mut bytes: &[u8]) -> Outcome {
        let end = u32::try_from(bytes.len()).ok().and_then(|len| position.checked_add(len));
        let (end, build) = (end.ok_or(Failure::WriteRefused)?, self.content.build);
        if self.content.is_building && position < build.end {
            if build.is_in_memory() {
                let (over, rest) = bytes.split_at(bytes.len().min((build.end - position) as usize));
                self.buffer[position as usize..][..over.len()].copy_from_slice(over);
                bytes = rest;
            } else {
                self.finish_build().await?;
            }
        }
        self.build_up_to(position, end).await?;

        let (page_size, block_size) = (self.filesystem.disk.page_size(), self.filesystem.disk.block_size);
        while !bytes.is_empty() {
            let (room, build) = (self.buffer_room().await?, self.content.build);
            let run = (bytes.len().min((block_size - build.offset) as usize) as u32 / page_size * page_size)
                as usize;
            let mut len = room.len().min(bytes.len());
            match build.block {
                // Whole pages bypass the buffer. The driver can then send one page while the chip programs
                // another.
                Some(block) if room.start == 0 && run >= room.len() => {
                    let address = self.filesystem.disk.address(block, build.offset)?;
                    self.filesystem.disk.medium.write(address, &bytes[..run], Upkeep::Now).await?;
                    (self.content.build.flushed, len) = (build.flushed + run as u32, run);
                }
                _ => self.buffer[room][..len].copy_from_slice(&bytes[..len]),
            }
            self.advance(len);
            bytes = &bytes[len..];
        }
        self.content.size = self.content.size.max(end);
        Ok(())
    }

    /// Copies the rest of the base, writes the buffer, and makes the build the new base. A file that is small
    /// enough to be stored inline stays in the buffer instead.
    pub(super) async fn finish_build(&mut self) -> Outcome {
        let size = self.content.size;
        if !self.content.is_building {
            return Ok(());
        }
        self.build_up_to(size, size).await?;
        let (build, block_size) = (self.content.build, self.filesystem.disk.block_size);
        if !self.fits_inline(size) {
            let head = match build.done {
                // The file was cut short exactly at the end of a block.
                Some(done) if skip_list::start_of(build.index(), block_size) == size => done.head,
                _ => self.flush().await?,
            };
            self.content.set_base(Structure::List { head, len: size }, block_size);
            self.pin_blocks();
        }
        Ok(())
    }

    /// Allocates the block for the buffered bytes now. Otherwise another call could take the last free block,
    /// and the commit would fail.
    pub async fn reserve_block(&mut self) -> Outcome {
        if self.content.is_building && !self.fits_inline(self.content.size) {
            self.current_block().await?;
        }
        Ok(())
    }

    fn fits_inline(&self, size: u32) -> bool {
        self.content.build.is_in_memory() && size <= self.filesystem.state.max_inline
    }

    /// Extends the build to `position`, with the bytes of the base and then with zeros. `end` is the position
    /// that the caller's write will reach. If there is no room for the file up to `end`, this fails before it
    /// changes the file.
    pub(super) async fn build_up_to(&mut self, position: u32, end: u32) -> Outcome {
        let block_size = self.filesystem.disk.block_size;
        if end > self.filesystem.state.max_file {
            return Err(Failure::WriteRefused);
        }
        if !self.content.is_building {
            let before = skip_list::locate(position.min(self.content.base_len), block_size).0.checked_sub(1);
            let done = match (self.content.base, before) {
                (Base::List(chain), Some(index)) => Some(self.filesystem.disk.seek_back(chain, index).await?),
                _ => None,
            };
            self.start_block(done).await?;
        }
        self.last_index = skip_list::locate(end.saturating_sub(1), block_size).0;
        let build = &self.content.build;
        let needed = (self.last_index + 1).saturating_sub(build.index() + u32::from(build.block.is_some()));
        if needed > 0
            && !self.fits_inline(end)
            && !self.filesystem.has_free(needed + self.blocks_to_leave_free).await?
        {
            return Err(Failure::WriteRefused);
        }

        self.content.is_building = true;
        while self.content.build.end < position {
            let (room, from) = (self.buffer_room().await?, self.content.build.end);
            let len = room.len().min((position - from) as usize);
            self.filesystem
                .disk
                .read_base(self.content, from, &mut self.buffer[room][..len], Reading::Confirmed)
                .await?;
            self.advance(len);
        }
        Ok(())
    }

    fn advance(&mut self, len: usize) {
        self.content.build.offset += len as u32;
        self.content.build.end += len as u32;
    }

    /// Lists the file's blocks in its pin, so that they do not count as free.
    pub fn pin_blocks(&mut self) {
        self.filesystem.state.pins.get(self.pin).set_chains(self.content.chains());
    }

    /// Returns the range of the buffer for the next bytes. If the buffer is full, it is first written to the
    /// chip.
    async fn buffer_room(&mut self) -> Outcome<Range<usize>> {
        let (build, block_size) = (self.content.build, self.filesystem.disk.block_size);
        if build.offset == block_size || (build.offset - build.flushed) as usize == self.buffer.len() {
            let head = self.flush().await?;
            if build.offset == block_size {
                self.start_block(Some(Chain { head, index: build.index() })).await?;
            }
        }
        let build = &self.content.build;
        Ok((build.offset - build.flushed) as usize
            ..self.buffer.len().min((block_size - build.flushed) as usize))
    }

    /// Starts the block that follows the chain `done`, and puts that block's pointers in the buffer.
    async fn start_block(&mut self, done: Option<Chain>) -> Outcome {
        let mut build = Build { done, ..Build::EMPTY };
        build.end = skip_list::start_of(build.index(), self.filesystem.disk.block_size);
        if let Some(mut chain) = done {
            for level in 0..skip_list::pointers(build.index()) {
                chain = self.filesystem.disk.seek_back(chain, build.index() - (1 << level)).await?;
                self.buffer[build.offset as usize..][..4].copy_from_slice(&chain.head.to_le_bytes());
                build.offset += 4;
            }
        }
        self.content.build = build;
        self.pin_blocks();
        Ok(())
    }

    /// Returns the block being filled, and allocates it first if necessary.
    async fn current_block(&mut self) -> Outcome<u32> {
        if let Some(block) = self.content.build.block {
            return Ok(block);
        }
        let block =
            self.filesystem.allocate(self.last_index.saturating_sub(self.content.build.index())).await?;
        self.content.build.block = Some(block);
        self.pin_blocks();
        Ok(block)
    }

    /// Writes the buffer, and returns the block that it went to.
    async fn flush(&mut self) -> Outcome<u32> {
        let (block, build) = (self.current_block().await?, self.content.build);
        let (disk, len) = (&mut self.filesystem.disk, build.offset - build.flushed);
        if len > 0 {
            let pages = &mut self.buffer[..len.next_multiple_of(disk.page_size()) as usize];
            pages[len as usize..].fill(0xFF);
            disk.medium.write(disk.address(block, build.flushed)?, pages, Upkeep::Now).await?;
        }
        self.content.build.flushed = build.offset;
        Ok(block)
    }
}

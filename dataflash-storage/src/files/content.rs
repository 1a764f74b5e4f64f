//! The bytes of an open file: reading them, and building new ones beside the old.
//!
//! Nothing is changed in place. A write starts a new chain at its block, which shares all blocks
//! before it. The rest is copied over when it is needed, or at the end.

use super::disk::{Disk, Failure, Outcome, Request};
use super::filesystem::Filesystem;
use super::folder::{Structure, tag};
use super::skip_list::{self, Chain};
use crate::volume::Reading;

/// Where the bytes that have not been rebuilt lie.
#[derive(Clone, Copy)]
enum Base {
    Inline { block: u32, offset: u32 },
    List(Chain),
}

/// The new chain, as far as it has come.
#[derive(Clone, Copy)]
struct Build {
    /// Its full blocks.
    done: Option<Chain>,
    /// The block being filled, once something has been written to it.
    block: Option<u32>,
    /// The offsets in that block up to which it is written, and up to which the buffer goes on.
    flushed: u32,
    offset: u32,
    /// The position in the file that `offset` stands for.
    end: u32,
    /// The index of the block that the present write will reach.
    last_index: u32,
}

impl Build {
    fn index(&self) -> u32 {
        self.done.map_or(0, |done| done.index + 1)
    }

    /// All of it is still in the buffer.
    fn is_in_memory(&self) -> bool {
        self.done.is_none() && self.block.is_none()
    }
}

/// What a folder stores of finished content.
#[derive(Clone, Copy)]
pub enum Finished<'a> {
    Inline(&'a [u8]),
    List { head: u32, len: u32 },
}

#[derive(Clone, Copy)]
pub struct Content {
    size: u32,
    base: Base,
    /// The bytes of the base that still count. Any beyond them are zeros.
    base_len: u32,
    /// The block of the base that was read last.
    recent: Option<Chain>,
    build: Option<Build>,
}

impl Content {
    pub const EMPTY: Self =
        Self { size: 0, base: Base::Inline { block: 0, offset: 0 }, base_len: 0, recent: None, build: None };

    pub fn of(structure: Structure, disk: &Disk<'_>) -> Outcome<Self> {
        let base = match structure {
            Structure::Folder(_) => return Err(Failure::IsADirectory),
            Structure::Inline { block, offset, .. } => Base::Inline { block, offset },
            Structure::List { len, .. } if len > disk.blocks * disk.block_size => {
                return Err(Failure::Damaged);
            }
            Structure::List { head, len } => {
                Chain::of(head, len, disk.block_size).map_or(Self::EMPTY.base, Base::List)
            }
        };
        Ok(Self { size: structure.len(), base, base_len: structure.len(), ..Self::EMPTY })
    }

    pub fn size(&self) -> u32 {
        self.size
    }

    pub fn is_building(&self) -> bool {
        self.build.is_some()
    }

    /// The blocks that it needs, committed or not.
    pub fn chains(&self) -> [Option<Chain>; 3] {
        let base = if let Base::List(chain) = self.base { Some(chain) } else { None };
        let filling = self.build.and_then(|build| build.block).map(|head| Chain { head, index: 0 });
        [base, self.build.and_then(|build| build.done), filling]
    }

    fn read_base(
        &mut self,
        disk: &mut Disk<'_>,
        mut position: u32,
        mut out: &mut [u8],
        how: Reading,
    ) -> Outcome {
        while !out.is_empty() && position < self.base_len {
            let (block, offset) = match self.base {
                Base::Inline { block, offset } => (block, offset + position),
                Base::List(whole) => {
                    let (index, offset) = skip_list::locate(position, disk.block_size);
                    let from = self.recent.filter(|recent| recent.index >= index).unwrap_or(whole);
                    (self.recent.insert(from.back_to(disk, index)?).head, offset)
                }
            };
            let len = (disk.block_size - offset).min(self.base_len - position);
            let (chunk, rest) = out.split_at_mut(out.len().min(len as usize));
            let once = how == Reading::Once && matches!(self.base, Base::List(_));
            if once {
                disk.request(block, offset, Request::Read(chunk))?;
            }
            // A frame that was lost reads as blank.
            if !once || chunk.iter().all(|&byte| byte == 0xFF) {
                disk.read(block, offset, chunk)?;
            }
            (position, out) = (position + chunk.len() as u32, rest);
        }
        out.fill(0);
        Ok(())
    }
}

/// Content, with all that it takes to change it.
pub struct Editor<'a> {
    pub filesystem: Filesystem<'a>,
    pub content: &'a mut Content,
    /// Whole pages that divide a block.
    pub buffer: &'a mut [u8],
}

impl Editor<'_> {
    /// Fills `out`, or reads to the end, and returns the bytes read. Writes must be [`complete`](Self::complete).
    pub fn read(&mut self, position: u32, out: &mut [u8], how: Reading) -> Outcome<usize> {
        let len = out.len().min(self.content.size.saturating_sub(position) as usize);
        if len > 0 {
            match self.content.build {
                Some(_) => out[..len].copy_from_slice(&self.buffer[position as usize..][..len]),
                None => self.content.read_base(&mut self.filesystem.disk, position, &mut out[..len], how)?,
            }
        }
        Ok(len)
    }

    pub fn write(&mut self, position: u32, mut bytes: &[u8]) -> Outcome {
        let end = u32::try_from(bytes.len()).ok().and_then(|len| position.checked_add(len));
        let end = end.ok_or(Failure::Full)?;
        match self.content.build {
            Some(build) if position < build.end && build.is_in_memory() => {
                let (over, rest) = bytes.split_at(bytes.len().min((build.end - position) as usize));
                self.buffer[position as usize..][..over.len()].copy_from_slice(over);
                bytes = rest;
            }
            Some(build) if position < build.end => self.complete()?,
            _ => {}
        }
        self.build_up_to(position, end)?;
        self.put(bytes)?;
        self.content.size = self.content.size.max(end);
        Ok(())
    }

    /// Takes inline content into the buffer, as its folder may be compacted before the next call.
    pub fn detach(&mut self) -> Outcome {
        if let Content { base: Base::Inline { .. }, size: size @ 1.., .. } = *self.content {
            if size > self.inline_max() {
                return Err(Failure::Damaged);
            }
            self.build_up_to(size, size)?;
            self.content.base_len = 0;
        }
        Ok(())
    }

    pub fn set_size(&mut self, size: u32) -> Outcome {
        if size > self.content.size {
            return self.write(size, &[]);
        }
        match &mut self.content.build {
            Some(build) if size < build.end && build.is_in_memory() => {
                (build.end, build.offset) = (size, size)
            }
            Some(build) if size < build.end => {
                self.content.size = build.end;
                self.complete()?;
            }
            _ => {}
        }
        (self.content.size, self.content.base_len) = (size, self.content.base_len.min(size));
        Ok(())
    }

    /// Writes all that is still missing, and keeps its blocks from being handed out in this call.
    pub fn finish(&mut self) -> Outcome<(Filesystem<'_>, Finished<'_>)> {
        let size = self.content.size;
        if size <= self.inline_max() || matches!(self.content.base, Base::Inline { .. }) {
            self.build_up_to(0, size)?;
        }
        self.complete()?;
        self.filesystem.uncommitted = self.content.chains();
        let finished = match (self.content.build, self.content.base) {
            (None, Base::List(chain)) => {
                let disk = &mut self.filesystem.disk;
                let (last, _) = skip_list::locate(size - 1, disk.block_size);
                Finished::List { head: chain.back_to(disk, last)?.head, len: size }
            }
            _ => Finished::Inline(&self.buffer[..size as usize]),
        };
        Ok((self.filesystem.reborrow(), finished))
    }

    fn inline_max(&self) -> u32 {
        self.filesystem.disk.page_size.min(self.filesystem.state.limits.attribute).min(tag::MAX_LEN)
    }

    /// Ends the build, unless it is small enough to stay in the buffer and be stored inline. After an error
    /// it can be repeated, as the content is brought up to date before the buffer is used again.
    pub fn complete(&mut self) -> Outcome {
        let size = self.content.size;
        if self.content.build.is_none() {
            return Ok(());
        }
        let mut build = self.build_up_to(size, size)?;
        if !build.is_in_memory() || size > self.inline_max() {
            let chain = match build.done {
                // It was cut short at the end of a block.
                Some(done) if skip_list::start_of(build.index(), self.filesystem.disk.block_size) == size => {
                    done
                }
                _ => Chain { head: self.flush(&mut build)?, index: build.index() },
            };
            *self.content = Content { size, base: Base::List(chain), base_len: size, ..Content::EMPTY };
        }
        Ok(())
    }

    /// Brings the build up to `position` with old bytes and zeros, if there is room to go on to `end`.
    fn build_up_to(&mut self, position: u32, end: u32) -> Outcome<Build> {
        let block_size = self.filesystem.disk.block_size;
        if end > self.filesystem.state.limits.file.min(self.filesystem.disk.blocks * block_size) {
            return Err(Failure::Full);
        }
        let mut build = match (self.content.build, self.content.base) {
            (Some(build), _) => build,
            (None, base) => {
                let before =
                    skip_list::locate(position.min(self.content.base_len), block_size).0.checked_sub(1);
                let done = match (base, before) {
                    (Base::List(chain), Some(index)) => {
                        Some(chain.back_to(&mut self.filesystem.disk, index)?)
                    }
                    _ => None,
                };
                self.start_block(done)?
            }
        };
        build.last_index = skip_list::locate(end.saturating_sub(1), block_size).0;
        self.content.build = Some(build);

        // Refuse at once what would only fail after seconds of writing.
        let needed = (build.last_index + 1).saturating_sub(build.index() + u32::from(build.block.is_some()));
        self.filesystem.uncommitted = self.content.chains();
        if needed > 1 && !self.filesystem.has_free(needed)? {
            return Err(Failure::Full);
        }

        while build.end < position {
            let room = self.room(&mut build)?;
            let len = room.len().min((position - build.end) as usize);
            let out = &mut self.buffer[room][..len];
            self.content.read_base(&mut self.filesystem.disk, build.end, out, Reading::Confirmed)?;
            self.advance(&mut build, len);
        }
        Ok(build)
    }

    fn put(&mut self, mut bytes: &[u8]) -> Outcome {
        let Some(mut build) = self.content.build else { return Ok(()) };
        let Disk { page_size, block_size, .. } = self.filesystem.disk;
        while !bytes.is_empty() {
            let room = self.room(&mut build)?;
            let pages = bytes.len().min((block_size - build.offset) as usize) / page_size as usize;
            let len = match build.block {
                // Several pages in one call go to the chip while it programs.
                Some(block) if room.start == 0 && pages * page_size as usize >= room.len() => {
                    let run = &bytes[..pages * page_size as usize];
                    self.filesystem.disk.request(block, build.offset, Request::Write(run))?;
                    build.flushed += run.len() as u32;
                    run.len()
                }
                _ => {
                    let len = room.len().min(bytes.len());
                    self.buffer[room][..len].copy_from_slice(&bytes[..len]);
                    len
                }
            };
            self.advance(&mut build, len);
            bytes = &bytes[len..];
        }
        Ok(())
    }

    fn advance(&mut self, build: &mut Build, len: usize) {
        build.offset += len as u32;
        build.end += len as u32;
        self.content.build = Some(*build);
    }

    /// The part of the buffer that the next bytes go to. If it is full, it is written first.
    fn room(&mut self, build: &mut Build) -> Outcome<core::ops::Range<usize>> {
        let block_size = self.filesystem.disk.block_size;
        if build.offset == block_size {
            let done = Chain { head: self.flush(build)?, index: build.index() };
            *build = Build { last_index: build.last_index, ..self.start_block(Some(done))? };
            self.content.build = Some(*build);
        } else if (build.offset - build.flushed) as usize == self.buffer.len() {
            self.flush(build)?;
        }
        Ok((build.offset - build.flushed) as usize
            ..self.buffer.len().min((block_size - build.flushed) as usize))
    }

    /// Puts the pointers of the block that follows `done` in the buffer.
    fn start_block(&mut self, done: Option<Chain>) -> Outcome<Build> {
        let disk = &mut self.filesystem.disk;
        let mut build = Build { done, block: None, flushed: 0, offset: 0, end: 0, last_index: 0 };
        build.end = skip_list::start_of(build.index(), disk.block_size);
        if let Some(mut chain) = done {
            for level in 0..skip_list::pointers(build.index()) {
                chain = chain.back_to(disk, build.index() - (1 << level))?;
                self.buffer[build.offset as usize..][..4].copy_from_slice(&chain.head.to_le_bytes());
                build.offset += 4;
            }
        }
        Ok(build)
    }

    /// Writes the buffer, and returns the block that it went to.
    fn flush(&mut self, build: &mut Build) -> Outcome<u32> {
        let block = match build.block {
            Some(block) => block,
            None => {
                self.content.build = Some(*build);
                self.filesystem.uncommitted = self.content.chains();
                *build.block.insert(self.filesystem.allocate(build.last_index.saturating_sub(build.index()))?)
            }
        };
        let len = (build.offset - build.flushed) as usize;
        let pages = &mut self.buffer[..len.next_multiple_of(self.filesystem.disk.page_size as usize)];
        if len > 0 {
            pages[len..].fill(0xFF);
            self.filesystem.disk.request(block, build.flushed, Request::Write(pages))?;
        }
        build.flushed = build.offset;
        self.content.build = Some(*build);
        Ok(block)
    }
}

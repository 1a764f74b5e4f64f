//! Erasing the blocks that the next writes will take.

use dataflash_core::geometry::Geometry;

use super::{Bus, Filesystem, FlashMedium, Medium, Upkeep, bisync};
use crate::files::failure::{Failure, Outcome};
use crate::littlefs::skip_list::POINTER;

#[bisync]
impl<B: Bus, G: Geometry> Filesystem<'_, FlashMedium<'_, B, G>> {
    pub async fn erase_ahead(&mut self, bytes: u32) -> Outcome {
        self.prepare_change().await?;
        // A block of a file starts with two pointers on average, and only the rest of the block holds
        // content.
        let wanted = bytes.div_ceil(self.disk.block_size - 2 * POINTER);
        if !self.has_free(wanted).await? {
            return Err(Failure::Full);
        }
        // An append starts with a copy of the file's last block, which takes one more block.
        let count = self.free_blocks().min(wanted + u32::from(bytes > 0));
        let pages = count * self.disk.block_size / self.disk.page_size();
        // The first round erases the blocks. The second round makes the driver count the coming writes in its
        // journal in advance, which it calls taking leases. In the other order, the erases would use up those
        // leases.
        for is_second_round in [false, true] {
            let mut start = self.state.next_block;
            for _ in 0..count {
                let block = self.free_from(start).ok_or(Failure::Full)?;
                let address = self.disk.address(block, 0)?;
                if is_second_round {
                    self.disk.medium.prepare_burst(address, pages).await?;
                } else {
                    self.disk.medium.erase(address, 1, Upkeep::Now).await?;
                }
                start = block + 1;
            }
        }
        Ok(())
    }
}

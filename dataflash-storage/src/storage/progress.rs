//! How far `Storage::purge` has come. None of this is stored on the chip, so each boot starts with a search.
//!
//! A purge makes *passes* over the regions and the spares, one part after the other. If the user changes a region
//! meanwhile, the pass over it still goes on to its end, and another follows later. So a busy region cannot keep the
//! purge from the others.

use crate::ring::PurgePosition;

/// The regions by their numbers, and then the spares with the journal.
pub const PARTS: usize = 4;
pub const SPARES: usize = PARTS - 1;

pub struct PurgeProgress {
    pub part: usize,
    pub pass: PurgePass,
    /// A part has not changed since its last pass began.
    pub is_unchanged: [bool; PARTS],
    /// The log was open at the last step.
    pub was_log_open: bool,
    /// The file handles that were open at the last step.
    #[cfg(feature = "files")]
    pub handles: usize,
}

/// The place that a pass has reached.
#[derive(Clone, Copy)]
pub struct PurgePass {
    /// Every part counts its steps here. The journal also uses `block`, for its next position.
    pub position: PurgePosition,
    #[cfg(feature = "files")]
    pub files: crate::files::purge::Position,
}

impl PurgePass {
    const NEW: Self = Self {
        position: PurgePosition::START,
        #[cfg(feature = "files")]
        files: crate::files::purge::Position::START,
    };
}

impl PurgeProgress {
    pub const NEW: Self = Self {
        part: 0,
        pass: PurgePass::NEW,
        is_unchanged: [false; PARTS],
        was_log_open: false,
        #[cfg(feature = "files")]
        handles: 0,
    };

    /// Goes to the part that the next step is for, and says whether there is one.
    pub fn find_work(&mut self) -> bool {
        if self.pass.position.steps > 0 {
            return true;
        }
        let Some(part) =
            (self.part..self.part + PARTS).map(|part| part % PARTS).find(|&part| !self.is_unchanged[part])
        else {
            return false;
        };
        self.part = part;
        true
    }

    /// Notes a step that was done, and whether the pass goes on.
    pub fn note_step(&mut self, continues: bool) {
        if self.pass.position.steps == 0 {
            self.is_unchanged[self.part] = true;
        }
        self.pass.position.steps += 1;
        if !continues {
            // Any block of the region can have left a copy in a spare.
            self.is_unchanged[SPARES] &= self.part == SPARES;
            (self.part, self.pass) = ((self.part + 1) % PARTS, PurgePass::NEW);
        }
    }
}

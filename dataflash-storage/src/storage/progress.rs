//! How far `Storage::purge` has come. None of this is stored on the chip, so each boot starts with a search.
//!
//! A purge works on four *parts* in turn: the three regions, and the spares with the journal. It makes a *pass*
//! over each part. If the firmware changes a region during a pass, that pass still runs to its end, and another
//! pass follows later. So a busy region cannot keep the purge from the other parts.

use crate::ring::PurgePosition;

/// The number of parts. The regions come first, in their order, and the last part is the spares with the journal.
pub const PARTS: usize = 4;
pub const SPARES: usize = PARTS - 1;

pub struct PurgeProgress {
    pub part: usize,
    pub pass: PurgePass,
    /// Whether each part is unchanged since its last pass began.
    pub is_unchanged: [bool; PARTS],
    /// The log was open at the last step.
    pub was_log_open: bool,
    /// A fingerprint of the file handles that were open at the last step.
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

    /// Chooses the part for the next step. Returns `false` if no part needs a pass.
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

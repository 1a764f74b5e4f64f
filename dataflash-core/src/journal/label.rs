//! The label: the first bytes of a journal page. They often show what the page was meant to hold, even if the
//! rest of it is bad.
//!
//! ```text
//! 0       3         4          8            12                       16
//! | "DFJ" | version | sequence | ! sequence | CRC of previous record |    a record
//! | "DFM" | version | sequence | ! sequence | FFh                    |    a floor
//! ```

pub const VERSION: u8 = 1;
/// The version of a record that holds a job. A release that cannot finish jobs refuses it.
pub const VERSION_WITH_JOB: u8 = 2;
/// The magic, the sequence number and its complement.
pub const SIZE: usize = 12;
/// The size of the label together with the link, which is the CRC of the previous record.
pub const WITH_LINK: usize = 16;

pub const RECORD_MAGIC: [u8; 4] = [b'D', b'F', b'J', VERSION];
const FLOOR_MAGIC: [u8; 4] = [b'D', b'F', b'M', VERSION];

/// Failing cells and weak programs spoil a few bits. Other data is never this close to a label.
const FEW_BITS: u32 = 8;

pub fn u16_at(bytes: &[u8], at: usize) -> u16 {
    u16::from_le_bytes([bytes[at], bytes[at + 1]])
}

pub fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from(u16_at(bytes, at)) | u32::from(u16_at(bytes, at + 2)) << 16
}

/// Counts the bits that differ. It is not inlined, because a Cortex-M has no instruction for this and each
/// copy takes 40 bytes.
#[inline(never)]
fn distance(one: u32, other: u32) -> u32 {
    (one ^ other).count_ones()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Label {
    Blank,
    /// A record with this sequence number, of any version. Its body may still be bad.
    Record(u32),
    /// A floor, which is a page with only a label. It promises that a record with this sequence number was
    /// written, so that a mount notices if the newest records are gone.
    Floor(u32),
    /// The remains of an interrupted write. Some bits of the magic are still erased, but no bit is wrongly
    /// programmed.
    Torn,
    Other,
}

impl Label {
    pub const fn is_record(self) -> bool {
        matches!(self, Self::Record(_))
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let (magic, sequence) = (u32_at(bytes, 0), u32_at(bytes, 4));
        let record = u32::from_le_bytes(RECORD_MAGIC);
        let whole = sequence == !u32_at(bytes, 8) && sequence != u32::MAX;
        if bytes[..SIZE] == [0xFF; SIZE] {
            Self::Blank
        } else if whole && bytes[..3] == RECORD_MAGIC[..3] {
            Self::Record(sequence)
        } else if whole && bytes[..4] == FLOOR_MAGIC {
            Self::Floor(sequence)
        } else if magic & record == record {
            Self::Torn
        } else {
            Self::Other
        }
    }
}

pub fn encode(magic: [u8; 4], sequence: u32) -> [u8; SIZE] {
    let mut bytes = [0; SIZE];
    bytes.copy_from_slice([magic, sequence.to_le_bytes(), (!sequence).to_le_bytes()].as_flattened());
    bytes
}

pub fn floor(sequence: u32) -> [u8; SIZE] {
    encode(FLOOR_MAGIC, sequence)
}

/// What a page without a valid record was meant to hold, in relation to one given record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageContent {
    /// The page holds nothing.
    Blank,
    /// The page holds a failed try at the given record.
    Attempt,
    /// The page holds an earlier record.
    Earlier,
    Floor,
    /// The page is unrecognisable, so it could have held any record.
    Unknown,
}

impl PageContent {
    /// Classifies the first `bytes` of a page. The given record has this `sequence` number, and follows a
    /// record with `previous_crc`.
    pub fn of(bytes: &[u8], sequence: u32, previous_crc: u32) -> Self {
        let [magic, number, complement, link] = [0, 4, 8, 12].map(|at| u32_at(bytes, at));
        let numbers = [number, !complement];
        let wrong_magic = distance(magic, u32::from_le_bytes(RECORD_MAGIC));
        let wrong_numbers = numbers.map(|number| distance(number, sequence));
        // A wrong bit can give either number any value, but it is unlikely to give one of the next few
        // sequence numbers.
        let may_be_later = numbers.iter().any(|number| number.wrapping_sub(sequence) < 3);
        if distance(magic, !0) + distance(number, !0) + distance(complement, !0) <= FEW_BITS {
            Self::Blank
        } else if matches!(Label::decode(bytes), Label::Floor(_)) {
            Self::Floor
        } else if wrong_magic + distance(number, !complement) > FEW_BITS {
            Self::Unknown
        } else if numbers.contains(&sequence)
            && !numbers.iter().any(|number| (1..3).contains(&number.wrapping_sub(sequence)))
            || wrong_numbers[0] + wrong_numbers[1] + distance(link, previous_crc) <= FEW_BITS
        {
            Self::Attempt
        } else if !may_be_later && number.min(!complement) < sequence {
            Self::Earlier
        } else {
            Self::Unknown
        }
    }
}

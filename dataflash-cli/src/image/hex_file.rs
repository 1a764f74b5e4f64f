//! Intel HEX and S-records, in which both dumps and firmware are saved.

use anyhow::{Context, Result, bail, ensure};

use super::marks::ERASED;

/// How many bytes at a file's start are searched for the first record. Long comments can come before it.
const HEAD: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    IntelHex,
    SRecords,
}

impl Format {
    /// The format, if a file starts as text and has a record in its first lines.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        // Keeping only ASCII bytes drops a byte-order mark and the zeros of UTF-16, so any encoding is
        // recognised.
        let ascii = bytes.iter().take(HEAD).copied().filter(|byte| (1..0x80).contains(byte));
        let head: Vec<_> =
            ascii.take_while(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace()).collect();
        head.split(|byte| b"\r\n".contains(byte)).find_map(|line| match line.trim_ascii().split_first()? {
            (_, digits) if !digits.get(..9)?.iter().all(u8::is_ascii_hexdigit) => None,
            (b':', _) => Some(Self::IntelHex),
            (b'S', _) => Some(Self::SRecords),
            _ => None,
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::IntelHex => "Intel HEX",
            Self::SRecords => "S-records",
        }
    }
}

#[derive(Default)]
pub struct HexFile {
    /// The data of each record, with its address.
    pieces: Vec<(u32, Vec<u8>)>,
    /// What Intel HEX adds to each address.
    base: u32,
    /// How many pieces came before the last count record or closing record of an S-record file.
    counted: usize,
    /// Whether the last record is one that ends a file.
    pub is_closed: bool,
}

impl HexFile {
    pub fn parse(format: Format, text: &str) -> Result<Self> {
        let (mut file, name) = (Self::default(), format.name());
        let decode = if format == Format::IntelHex { intel_hex_line } else { s_record_line };
        for (number, line) in (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty()) {
            ensure!(line.is_ascii(), "line {number} of its {name} is not a record");
            file.is_closed =
                decode(line, &mut file).with_context(|| format!("line {number} of its {name}"))?;
        }
        Ok(file)
    }

    /// The lowest address that has data, and one past the highest.
    pub fn span(&self) -> (u64, u64) {
        let starts = self.pieces.iter().map(|(address, _)| u64::from(*address));
        let ends = self.pieces.iter().map(|(address, data)| u64::from(*address) + data.len() as u64);
        (starts.min().unwrap_or_default(), ends.max().unwrap_or_default())
    }

    /// The bytes from `start`, which is at most the lowest address. Gaps are blank.
    pub fn bytes_from(&self, start: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![ERASED; (self.span().1 - start) as usize];
        let place = |address: u32, len: usize| {
            (u64::from(address) - start) as usize..(u64::from(address) - start) as usize + len
        };
        for (address, data) in &self.pieces {
            bytes[place(*address, data.len())].copy_from_slice(data);
        }
        for (address, data) in &self.pieces {
            ensure!(
                bytes[place(*address, data.len())] == *data,
                "it gives the bytes from {address:#x} on twice, and they differ"
            );
        }
        Ok(bytes)
    }

    /// Checks a count record, which may count the records since the previous count, or all records so far.
    fn check_count(&mut self, count: u32) -> Result<bool> {
        let (all, new) = (self.pieces.len(), self.pieces.len() - self.counted);
        ensure!(
            [all, new].contains(&(count as usize)),
            "it counts {count} records, but {new} came before it"
        );
        self.counted = all;
        Ok(true)
    }

    fn put(&mut self, address: u32, data: Vec<u8>) {
        if !data.is_empty() {
            self.pieces.push((address, data));
        }
    }
}

/// Decodes one line, and returns whether the line closes the file. So does `s_record_line`.
fn intel_hex_line(line: &str, file: &mut HexFile) -> Result<bool> {
    use ihex::Record;
    match Record::from_record_string(line)? {
        Record::Data { offset, value } => file.put(file.base.wrapping_add(offset.into()), value),
        Record::ExtendedLinearAddress(upper) => file.base = u32::from(upper) << 16,
        Record::ExtendedSegmentAddress(segment) => file.base = u32::from(segment) << 4,
        Record::EndOfFile => {
            // Another file may follow, whose addresses start afresh.
            file.base = 0;
            return Ok(true);
        }
        Record::StartLinearAddress(_) | Record::StartSegmentAddress { .. } => {}
    }
    Ok(false)
}

fn s_record_line(line: &str, file: &mut HexFile) -> Result<bool> {
    use srec::Record;
    // The header is free text, and its checksum does not protect any data, so it is not checked.
    if line.starts_with("S0") {
        return Ok(false);
    }
    match line.parse() {
        Ok(Record::S1(data)) => file.put(data.address.into(), data.data),
        Ok(Record::S2(data)) => file.put(data.address.into(), data.data),
        Ok(Record::S3(data)) => file.put(data.address.into(), data.data),
        Ok(Record::S5(count)) => return file.check_count(count.0.into()),
        Ok(Record::S6(count)) => return file.check_count(count.0),
        Ok(_) => {
            file.counted = file.pieces.len();
            return Ok(true);
        }
        Err(error) => bail!("{error}"),
    }
    Ok(false)
}

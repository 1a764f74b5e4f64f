//! Finding a chip's raw array in a file that another programmer saved.

use std::io::Read;

use anyhow::{Context, Result, bail, ensure};
use dataflash_core::Part;

use super::marks::{self, ERASED};
use super::volume::Volume;
use crate::host::file::MAX_FILE;
use crate::host::text::count;
use crate::link::spec::Spec;

/// The most bytes that are taken for strays, before or behind a dump.
const MAX_STRAYS: usize = 16;
/// A second reading may differ from the first in one byte of so many.
const REPEAT_TOLERANCE: usize = 1000;
/// An AT45 has 24 address bits, so any above them say where a programmer had mapped it.
const ADDRESS_MASK: u32 = 0x00FF_FFFF;

/// Returns the array, and what was found, as phrases that follow the file's name.
pub fn unpack(mut bytes: Vec<u8>, part: Option<Part>) -> Result<(Vec<u8>, Vec<String>)> {
    let mut findings = Vec::new();
    // A raw image may start with anything, but has a chip's size.
    let is_packed = |bytes: &[u8]| Spec::fitting(bytes.len(), None).is_empty();
    if bytes.starts_with(&[0x1F, 0x8B, 8]) && is_packed(&bytes) {
        let mut inflated = Vec::new();
        let mut decoder = flate2::read::MultiGzDecoder::new(&bytes[..]).take(MAX_FILE + 1);
        decoder.read_to_end(&mut inflated).context("it is gzipped, and damaged or cut short")?;
        ensure!(
            inflated.len() as u64 <= MAX_FILE,
            "unpacked, it is over the limit of {} MiB",
            MAX_FILE >> 20
        );
        bytes = inflated;
        findings.push("is gzipped".into());
    }
    let mut is_sparse = false;
    if let Some((name, decoded)) = decode_text(&bytes)? {
        (bytes, is_sparse) = (decoded, true);
        findings.push(format!("is {name}"));
    }
    if let Some((reshaped, finding)) = reshape(&bytes, part, is_sparse) {
        bytes = reshaped;
        findings.push(finding);
    }
    Ok((bytes, findings))
}

/// Tries the shapes that the file's size allows. Only a volume that fits exactly vouches for one.
fn reshape(bytes: &[u8], part: Option<Part>, is_sparse: bool) -> Option<(Vec<u8>, String)> {
    let holds_a_volume = |raw: &[u8]| {
        let found = Volume::find(&raw.to_vec().into(), &Spec::fitting(raw.len(), part), None);
        found.is_ok_and(|volume| volume.is_certain() && !volume.is_of_other_page_mode())
    };
    let mut specs: Vec<_> = Spec::all().filter(|spec| part.is_none_or(|part| part == spec.part)).collect();
    specs.sort_by_key(|spec| (spec.capacity(), spec.page_size));
    specs.dedup_by(|one, other| one.is_twin(*other));

    // Twice over, it can pass for a chip of twice the size, so this comes first.
    let mut repeats = specs.iter().filter_map(|spec| repeated(bytes, spec.capacity()));
    if let Some(found) = repeats.find(|(raw, _)| holds_a_volume(raw)) {
        return Some(found);
    }
    if holds_a_volume(bytes) {
        return None;
    }
    specs.into_iter().flat_map(|spec| shapes(bytes, spec, is_sparse)).find(|(raw, _)| holds_a_volume(raw))
}

/// A read that went on beyond the chip's end starts again at its first byte.
fn repeated(bytes: &[u8], capacity: usize) -> Option<(Vec<u8>, String)> {
    let (first, rest) = bytes.split_at_checked(capacity).filter(|(_, rest)| !marks::is_blank(rest))?;
    let written = rest.iter().filter(|&&byte| byte != ERASED).count();
    let differing = rest.iter().zip(first.iter().cycle()).filter(|(one, other)| one != other).count();
    (rest.len() > MAX_STRAYS && differing <= written.div_ceil(REPEAT_TOLERANCE)).then(|| {
        let doubt =
            if differing > 0 { format!(", with {differing} bytes that differ") } else { String::new() };
        (first.to_vec(), format!("holds the chip more than once{doubt}; its first {capacity} bytes are used"))
    })
}

fn shapes(bytes: &[u8], spec: Spec, is_sparse: bool) -> Vec<(Vec<u8>, String)> {
    let (capacity, pages) = (spec.capacity(), spec.part.pages() as usize);
    let mut shapes = Vec::new();
    match bytes.len().checked_sub(capacity) {
        None if is_sparse => {
            let mut raw = bytes.to_vec();
            raw.resize(capacity, ERASED);
            shapes.push((raw, format!("leaves out the blank end of a chip of {capacity} bytes")));
        }
        None | Some(0) => {}
        Some(extra @ ..=MAX_STRAYS) => {
            // Marks in both alignments mean strays in the middle.
            let (first, last) = (&bytes[..capacity], &bytes[extra..]);
            for (raw, other, place) in [(first, last, "end"), (last, first, "start")] {
                if !marks::shows_a_mark(other, spec.page_size) {
                    shapes.push((raw.to_vec(), format!("has {} at its {place}", count(extra, "stray byte"))));
                }
            }
        }
        Some(extra) => {
            // Before the test for padding, which the blank end of such a file would pass.
            let stride = bytes.len() / pages;
            let strides = [spec.part.standard_page_size(), 2 * spec.part.binary_page_size()];
            if bytes.len() == stride * pages && strides.contains(&(stride as u32)) {
                let pages = bytes.chunks(stride).flat_map(|page| &page[..spec.page_size]);
                shapes.push((pages.copied().collect(), format!("has each page padded to {stride} bytes")));
            }
            if bytes[capacity..].iter().all(|&byte| byte == bytes[capacity]) {
                shapes.push((bytes[..capacity].to_vec(), format!("has {extra} bytes of padding at its end")));
            }
        }
    }
    shapes
}

/// The name of the format and the bytes, if it is Intel HEX or S-records. Gaps are blank.
fn decode_text(bytes: &[u8]) -> Result<Option<(&'static str, Vec<u8>)>> {
    let bytes = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes).trim_ascii_start();
    let (name, decode): (_, fn(&str, &mut Pieces) -> Result<bool>) = match bytes {
        [b':', rest @ ..] if starts_with_digits(rest) => ("Intel HEX", intel_hex_line),
        [b'S', rest @ ..] if starts_with_digits(rest) => ("S-records", s_record_line),
        _ => return Ok(None),
    };
    // A raw image may start with such a file, in a slot.
    let Some(text) = str::from_utf8(bytes).ok().filter(|text| text.is_ascii()) else { return Ok(None) };
    let (mut pieces, mut ended) = (Pieces::default(), false);
    for (number, line) in
        (1..).zip(text.trim_end_matches('\x1A').lines()).filter(|(_, line)| !line.trim().is_empty())
    {
        ended = decode(line.trim(), &mut pieces).with_context(|| format!("line {number} of its {name}"))?;
    }
    // Without its journal, which comes last, a dump would pass for an image with stale blocks.
    // S-records need not have a closing one.
    let is_whole = bytes[0] == b'S' && !Spec::fitting(pieces.bytes.len(), None).is_empty();
    ensure!(ended || is_whole, "it is {name} with no closing record, so it was cut short");
    Ok(Some((if ended { name } else { "S-records with no closing record" }, pieces.bytes)))
}

fn starts_with_digits(bytes: &[u8]) -> bool {
    bytes.get(..9).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
}

#[derive(Default)]
struct Pieces {
    bytes: Vec<u8>,
    /// What Intel HEX adds to each address.
    base: u32,
    /// The address bits above the chip's.
    window: Option<u32>,
}

impl Pieces {
    fn put(&mut self, address: u32, data: &[u8]) -> Result<()> {
        let window = address & !ADDRESS_MASK;
        ensure!(*self.window.get_or_insert(window) == window, "its addresses span more than any chip");
        let span = (address & ADDRESS_MASK) as usize..(address & ADDRESS_MASK) as usize + data.len();
        self.bytes.resize(self.bytes.len().max(span.end), ERASED);
        self.bytes[span].copy_from_slice(data);
        Ok(())
    }
}

/// These say whether the line closes the file.
fn intel_hex_line(line: &str, pieces: &mut Pieces) -> Result<bool> {
    use ihex::Record;
    match Record::from_record_string(line)? {
        Record::Data { offset, value } => pieces.put(pieces.base.wrapping_add(offset.into()), &value)?,
        Record::ExtendedLinearAddress(upper) => pieces.base = u32::from(upper) << 16,
        Record::ExtendedSegmentAddress(segment) => pieces.base = u32::from(segment) << 4,
        Record::EndOfFile => return Ok(true),
        Record::StartLinearAddress(_) | Record::StartSegmentAddress { .. } => {}
    }
    Ok(false)
}

fn s_record_line(line: &str, pieces: &mut Pieces) -> Result<bool> {
    use srec::Record;
    // The header is free text, and its checksum guards nothing of the chip's.
    if line.starts_with("S0") {
        return Ok(false);
    }
    match line.parse() {
        Ok(Record::S1(data)) => pieces.put(data.address.into(), &data.data)?,
        Ok(Record::S2(data)) => pieces.put(data.address.into(), &data.data)?,
        Ok(Record::S3(data)) => pieces.put(data.address.into(), &data.data)?,
        Ok(_) => return Ok(true),
        Err(error) => bail!("{error}"),
    }
    Ok(false)
}

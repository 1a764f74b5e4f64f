//! Finding a chip's raw array in a file that another programmer saved.

use std::io::Read;

use anyhow::{Context, Result, ensure};
use dataflash_core::Part;

use super::hex_file::{Format, HexFile};
use super::marks::{self, ERASED};
use super::volume::Volume;
use crate::host::file::MAX_FILE;
use crate::host::text::count;
use crate::link::spec::Spec;
use crate::values::encoding;

/// A dump may have at most this many stray bytes before or after it.
const MAX_STRAYS: usize = 16;
/// If a file holds the chip twice, the two copies may differ in one byte out of this many.
const REPEAT_TOLERANCE: usize = 1000;
/// An AT45 has 24 address bits. Any higher bits only show where a programmer had mapped the chip.
const ADDRESS_MASK: u64 = 0x00FF_FFFF;

/// Returns the chip's array, and a phrase such as "is gzipped" for each wrapping that was removed.
pub fn unpack(mut bytes: Vec<u8>, part: Option<Part>) -> Result<(Vec<u8>, Vec<String>)> {
    let mut findings = Vec::new();
    // A raw image may start with any bytes, even gzip's, so only its size shows that it is raw.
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

/// Tries each kind of padding or repetition that the file's size allows. A guess is accepted only if the
/// result holds a volume that fits the chip exactly.
fn reshape(bytes: &[u8], part: Option<Part>, is_sparse: bool) -> Option<(Vec<u8>, String)> {
    let holds_a_volume = |raw: &[u8]| {
        let found = Volume::find(&raw.to_vec().into(), &Spec::fitting(raw.len(), part), None);
        found.is_ok_and(|volume| volume.is_certain() && !volume.is_of_other_page_mode())
    };
    let mut specs: Vec<_> = Spec::all().filter(|spec| part.is_none_or(|part| part == spec.part)).collect();
    specs.sort_by_key(|spec| (spec.capacity(), spec.page_size));
    specs.dedup_by(|one, other| one.is_twin(*other));

    // A file that holds the chip twice can pass for a chip of twice the size, so repetition is tried first.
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
            // If headers show at page starts in both alignments, the stray bytes are in the middle of the
            // file.
            let (first, last) = (&bytes[..capacity], &bytes[extra..]);
            for (raw, other, place) in [(first, last, "end"), (last, first, "start")] {
                if !marks::shows_a_mark(other, spec.page_size) {
                    shapes.push((raw.to_vec(), format!("has {} at its {place}", count(extra, "stray byte"))));
                }
            }
        }
        Some(extra) => {
            // Padded pages are tried first, because such a file ends in blank bytes and would also pass the
            // test for padding at the end.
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

/// Decodes Intel HEX or S-records, and returns the format's name with the bytes. Gaps are left blank.
fn decode_text(bytes: &[u8]) -> Result<Option<(&'static str, Vec<u8>)>> {
    // A raw image may start with a hex file that was stored in a slot. Such an image does not decode as text.
    let Some((format, text)) =
        Format::of(bytes).and_then(|format| Some((format, encoding::decode(bytes).ok()?)))
    else {
        return Ok(None);
    };
    let (file, name) = (HexFile::parse(format, &text)?, format.name());
    let (start, end) = (file.span().0 & !ADDRESS_MASK, file.span().1);
    ensure!(end - start <= ADDRESS_MASK + 1, "its addresses span more than any chip");
    let bytes = file.bytes_from(start)?;
    // A truncated dump has lost its journal, which comes last, and would pass for an image with stale blocks.
    // S-records may lack a closing record, so they count as complete if they have the size of a chip.
    let is_whole = format == Format::SRecords && !Spec::fitting(bytes.len(), None).is_empty();
    ensure!(file.is_closed || is_whole, "it is {name} with no closing record, so it was cut short");
    Ok(Some((if file.is_closed { name } else { "S-records with no closing record" }, bytes)))
}

/// Whether these bytes are an archive that this tool cannot open: zip, xz, bzip2, zstd, 7z, lz4, rar or tar.
pub fn is_archive(bytes: &[u8]) -> bool {
    let magics: [&[u8]; 7] = [
        b"PK\x03\x04",
        b"\xFD7zXZ",
        b"BZh",
        b"\x28\xB5\x2F\xFD",
        b"7z\xBC\xAF",
        b"\x04\x22\x4D\x18",
        b"Rar!",
    ];
    magics.iter().any(|magic| bytes.starts_with(magic)) || bytes.get(257..262) == Some(b"ustar")
}

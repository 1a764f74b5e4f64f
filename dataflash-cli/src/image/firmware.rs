//! A firmware file, as the bytes that go into a slot.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::hex_file::{Format, HexFile};
use crate::host::{file, text};
use crate::values::encoding;

/// A file of at least this length that has only text bytes cannot be a program.
const SHORTEST_TEXT: usize = 16;

/// Reads a file for a slot of `capacity` bytes. If it is `raw`, no format is looked for.
pub fn read(path: &Path, capacity: usize, raw: bool) -> Result<Vec<u8>> {
    let (mut bytes, name) = (file::read(path)?, path.display().to_string());
    if !raw {
        bytes = decode(&name, bytes, capacity).context(name.clone())?;
    }
    ensure!(
        bytes.len() <= capacity,
        "{name} has {} bytes, and the slot's sectors hold {capacity}",
        bytes.len()
    );
    Ok(bytes)
}

fn decode(name: &str, bytes: Vec<u8>, capacity: usize) -> Result<Vec<u8>> {
    if let Some((container, remedy)) = container(&bytes) {
        bail!(
            "it is {container}, and a bootloader wants a raw binary; {remedy}, or take it as it is with --raw"
        );
    }
    if bytes.is_empty() {
        text::remark("warning", format!("{name} is empty, which stands for a blank slot"));
    }
    if bytes.starts_with(&[0x1F, 0x8B, 8]) {
        text::remark(
            "warning",
            format!("{name} is gzipped, and is not unpacked; the bootloader has to do that"),
        );
    }
    let Some(format) = Format::of(&bytes) else {
        if bytes.len() >= SHORTEST_TEXT && bytes.contains(&b'\n') && is_text(&bytes) {
            text::remark(
                "warning",
                format!("{name} is text in no format that is known here, and is written as it is"),
            );
        }
        return Ok(bytes);
    };
    let file = HexFile::parse(format, &encoding::decode(&bytes)?)?;
    let ((start, end), format) = (file.span(), format.name());
    ensure!(file.is_closed, "it is {format} with no closing record, so it was cut short");
    ensure!(start < end, "it is {format} with no data");
    ensure!(
        end - start <= capacity as u64,
        "its {format} span {start:#x}..{end:#x}, and the slot's sectors hold {capacity} bytes; leave out what is not the \
         program, such as option bytes"
    );
    text::remark("note", format!("{name} is {format}; its address {start:#x} is the slot's first byte"));
    file.bytes_from(start)
}

fn is_text(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_ok_and(|text| !text.contains(|c: char| c.is_control() && !c.is_whitespace()))
}

/// Recognises a container format, which holds more than the program's bytes. Returns the format's name, and
/// advice on how to get a raw binary.
fn container(bytes: &[u8]) -> Option<(&'static str, &'static str)> {
    const FROM_THE_BUILD: &str = "give the .bin or .hex file of the same build";
    // A DFU file ends with a signature, the length of its suffix and a CRC.
    let has_dfu_suffix = matches!(bytes, [.., b'U', b'F', b'D', 16, _, _, _, _]);
    // TI-TXT and Verilog's hex both start with an address line.
    let text = bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes).trim_ascii_start();
    let is_ti_txt = text.starts_with(b"@")
        && text.iter().all(|byte| byte.is_ascii_hexdigit() || b"@qQ \t\r\n".contains(byte));
    Some(match bytes {
        [0x7F, b'E', b'L', b'F', ..] => ("an ELF file", "convert it with `objcopy -O binary`"),
        [b'U', b'F', b'2', b'\n', ..] => ("a UF2 file", FROM_THE_BUILD),
        [b'P', b'K', 3, 4, ..] => ("a zip archive", "give the firmware that is in it"),
        _ if has_dfu_suffix || bytes.starts_with(b"DfuSe") => ("a DFU file", FROM_THE_BUILD),
        _ if is_ti_txt => ("a TI-TXT file or Verilog hex", FROM_THE_BUILD),
        _ => return None,
    })
}

//! The forms in which other tools save bytes.

use std::io::Write;

/// The first byte has the address 90000000h.
pub fn intel_hex(raw: &[u8]) -> String {
    use ihex::Record;
    let mut records = Vec::new();
    for (upper, part) in (0x9000..).zip(raw.chunks(1 << 16)) {
        records.push(Record::ExtendedLinearAddress(upper));
        let lines =
            (0..).step_by(32).zip(part.chunks(32)).filter(|(_, line)| line.iter().any(|&byte| byte != 0xFF));
        records.extend(
            lines.map(|(offset, line): (u32, _)| Record::Data { offset: offset as u16, value: line.into() }),
        );
    }
    records.push(Record::EndOfFile);
    ihex::create_object_file_representation(&records).unwrap().replace('\n', "\r\n")
}

pub fn s_records(raw: &[u8]) -> String {
    let line = |(at, line): (u32, &[u8])| {
        srec::Record::S2(srec::Data { address: srec::Address24(at), data: line.into() })
    };
    srec::generate_srec_file(&(0..).step_by(32).zip(raw.chunks(32)).map(line).collect::<Vec<_>>())
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn padded(bytes: &[u8], len: usize, fill: u8) -> Vec<u8> {
    bytes.iter().copied().chain(std::iter::repeat(fill)).take(len).collect()
}

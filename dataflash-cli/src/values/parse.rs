//! Parsers for the values of options: parts, sizes, frequencies, sectors, regions and addresses.

use std::net::SocketAddr;
use std::ops::Range;

use dataflash_core::Part;
use dataflash_storage::Region;

/// A part number in any letter case, with or without the ordering code behind it.
pub fn chip(text: &str) -> Result<Part, String> {
    let name = text.trim().split('-').next().unwrap_or_default();
    Part::ALL.iter().copied().find(|part| part.name().eq_ignore_ascii_case(name)).ok_or_else(|| {
        let names: Vec<_> = Part::ALL.iter().map(|part| part.name()).collect();
        format!("the known chips are {}", names.join(", "))
    })
}

pub fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// A decimal or `0x` number.
pub fn number(text: &str) -> Result<u64, String> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => text.parse(),
    }
    .map_err(|_| "expected a number such as 4096 or 0x1000".into())
}

/// Returns the number, and the power that its suffix stands for: 0 for none, 1 for K and 2 for M.
fn scaled(text: &str, units: &[&str]) -> Option<(u64, u32)> {
    let text = text.to_ascii_lowercase();
    let (digits, suffix) = text.split_at(text.find(['k', 'm']).unwrap_or(text.len()));
    let power = match suffix.split_at_checked(1) {
        None => 0,
        Some((_, unit)) if !units.contains(&unit) => return None,
        Some(("k", _)) => 1,
        Some(_) => 2,
    };
    Some((number(digits.trim()).ok()?, power))
}

/// Bytes, where K is 1024.
pub fn size(text: &str) -> Result<usize, String> {
    scaled(text, &["", "b", "ib"])
        .and_then(|(number, power)| number.checked_mul(1024u64.pow(power))?.try_into().ok())
        .ok_or_else(|| "expected a size such as 4096, 0x1000 or 64K".into())
}

/// A frequency, where K is 1000.
pub fn hertz(text: &str) -> Result<u32, String> {
    scaled(text, &["", "hz"])
        .and_then(|(number, power)| number.checked_mul(1000u64.pow(power))?.try_into().ok())
        .filter(|&hz| hz > 0)
        .ok_or_else(|| "expected a frequency such as 500K or 8M".into())
}

/// The size of a region.
#[derive(Clone, Copy, Debug)]
pub enum Extent {
    Blocks(usize),
    Bytes(usize),
}

impl Extent {
    pub fn blocks(self, block_size: usize) -> usize {
        match self {
            Self::Blocks(blocks) => blocks,
            Self::Bytes(bytes) => bytes.div_ceil(block_size),
        }
    }
}

pub fn extent(text: &str) -> Result<Extent, String> {
    size(text).map(if number(text).is_ok() { Extent::Blocks } else { Extent::Bytes })
}

pub fn sectors(text: &str) -> Result<Range<u8>, String> {
    let bound = |text| u8::try_from(number(text).ok()?).ok();
    text.split_once("..")
        .and_then(|(start, end)| Some(bound(start)?..bound(end)?))
        .filter(|range| !range.is_empty())
        .ok_or_else(|| "expected the first sector and one past the last, such as 2..16".into())
}

/// Regions by the names that `info` gives them.
pub fn region(text: &str) -> Result<Region, String> {
    match &*text.trim().to_lowercase() {
        "files" => Ok(Region::Files),
        "kv" => Ok(Region::Kv),
        "log" => Ok(Region::Log),
        _ => Err("the regions are files, kv and log".into()),
    }
}

pub fn region_name(region: Region) -> &'static str {
    match region {
        Region::Files => "files",
        Region::Kv => "kv",
        _ => "log",
    }
}

pub fn loopback(text: &str) -> Result<SocketAddr, String> {
    let text = text.strip_prefix("localhost:").map_or(text.into(), |port| format!("127.0.0.1:{port}"));
    match text.parse::<SocketAddr>() {
        Ok(address) if address.ip().is_loopback() => Ok(address),
        Ok(_) => Err("serprog has no authentication, so only loopback addresses are served".into()),
        Err(_) => Err("expected an address such as 127.0.0.1:4545".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // This is tested here and not through the binary, so that a broken check cannot open a public socket.
    #[test]
    fn only_loopback_addresses_are_served() {
        for address in ["127.0.0.1:0", "localhost:4545", "[::1]:1"] {
            assert!(loopback(address).unwrap().ip().is_loopback());
        }
        for address in ["0.0.0.0:0", "[::]:0", "192.0.2.1:4545"] {
            assert!(loopback(address).unwrap_err().contains("only loopback"));
        }
    }

    #[test]
    fn sizes_count_in_1024s_and_clocks_in_1000s() {
        assert_eq!(["64K", "64kib", "0x10000", "65536"].map(size), [const { Ok(65536) }; 4]);
        assert_eq!(["8M", "8MHz", "8000k"].map(hertz), [const { Ok(8_000_000) }; 3]);
        for bad in ["", "K", "-1", "1.5M", "4Kx", "99999999999999999M"] {
            assert!(size(bad).is_err(), "{bad}");
        }
    }
}

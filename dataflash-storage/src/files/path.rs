//! Paths as littlefs wants them.

use crate::Error;

/// The longest path, in bytes.
pub const MAX_PATH_LEN: usize = 255;

/// The name in the root under which version 0.1 built a new file.
pub const TEMPORARY: &str = ".dataflash-tmp";

/// A path with single slashes, none at either end, and a NUL behind it.
pub struct Path {
    bytes: [u8; MAX_PATH_LEN + 1],
    len: usize,
}

impl Path {
    pub const fn root() -> Self {
        Self { bytes: [0; MAX_PATH_LEN + 1], len: 0 }
    }

    /// Adds the names in `text`. It works in place, as each copy of a path costs its size in stack.
    pub fn join<E>(&mut self, text: &str) -> Result<&Self, Error<E>> {
        for part in text.as_bytes().split(|&byte| byte == b'/').filter(|part| !part.is_empty()) {
            let start = self.len + usize::from(self.len > 0);
            let reserved = start == 0 && part == TEMPORARY.as_bytes();
            if reserved
                || matches!(part, b"." | b"..")
                || part.contains(&0)
                || start + part.len() > MAX_PATH_LEN
            {
                return Err(Error::BadPath);
            }
            self.bytes[self.len] = b'/';
            self.len = start + part.len();
            self.bytes[start..self.len].copy_from_slice(part);
        }
        Ok(self)
    }

    pub fn temporary() -> &'static Self {
        const PATH: Path = {
            let mut bytes = [0; MAX_PATH_LEN + 1];
            bytes.split_at_mut(TEMPORARY.len()).0.copy_from_slice(TEMPORARY.as_bytes());
            Path { bytes, len: TEMPORARY.len() }
        };
        &PATH
    }

    pub fn as_ptr(&self) -> *const core::ffi::c_char {
        self.bytes.as_ptr().cast()
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.bytes[..self.len].split(|&byte| byte == b'/').filter(|name| !name.is_empty())
    }

    /// The last name.
    pub fn name(&self) -> &[u8] {
        self.names().last().unwrap_or_default()
    }

    pub fn is_root(&self) -> bool {
        self.len == 0
    }

    pub fn is_inside(&self, folder: &Self) -> bool {
        folder.is_root()
            || self.bytes.starts_with(&folder.bytes[..folder.len]) && self.bytes[folder.len] == b'/'
    }
}

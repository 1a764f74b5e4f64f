//! Paths: checked where they are given, and joined as littlefs wants them only for its calls.

use crate::Error;

/// The longest path, in bytes.
pub const MAX_PATH_LEN: usize = 255;

/// The name in the root under which version 0.1 built a new file.
pub const TEMPORARY: &str = ".dataflash-tmp";

/// Valid names, with any number of slashes around them.
#[derive(Clone, Copy)]
pub struct Path<'a>(&'a [u8]);

impl<'a> Path<'a> {
    pub const TEMPORARY: Self = Self(TEMPORARY.as_bytes());

    pub fn new<E>(text: &'a str) -> Result<Self, Error<E>> {
        let (path, mut start) = (Self(text.as_bytes()), 0);
        for name in path.names() {
            let reserved = start == 0 && name == TEMPORARY.as_bytes();
            if reserved
                || matches!(name, b"." | b"..")
                || name.contains(&0)
                || start + name.len() > MAX_PATH_LEN
            {
                return Err(Error::BadPath);
            }
            start += name.len() + 1;
        }
        Ok(path)
    }

    pub fn names(self) -> Names<'a> {
        Names(self.0)
    }

    /// The path of its first names.
    pub fn first(self, count: usize) -> Self {
        let mut rest = self.names();
        (0..count).for_each(|_| _ = rest.next());
        Self(&self.0[..self.0.len() - rest.0.len()])
    }

    /// The last name.
    pub fn name(self) -> &'a [u8] {
        self.names().last().unwrap_or_default()
    }

    pub fn is_root(self) -> bool {
        self.names().next().is_none()
    }

    pub fn is_inside(self, folder: Self) -> bool {
        let mut names = self.names();
        folder.names().all(|name| names.next() == Some(name)) && names.next().is_some()
    }

    pub fn join(self) -> Joined {
        let mut joined = Joined { bytes: [0; MAX_PATH_LEN + 1], len: 0 };
        for name in self.names() {
            let start = joined.len + usize::from(joined.len > 0);
            joined.bytes[joined.len] = b'/';
            joined.len = start + name.len();
            joined.bytes[start..joined.len].copy_from_slice(name);
        }
        joined
    }
}

/// The names that are left of a path.
pub struct Names<'a>(&'a [u8]);

impl<'a> Iterator for Names<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = &self.0[self.0.iter().position(|&byte| byte != b'/')?..];
        let name;
        (name, self.0) = rest.split_at(rest.iter().position(|&byte| byte == b'/').unwrap_or(rest.len()));
        Some(name)
    }
}

/// A path with single slashes, none at either end, and a NUL behind it.
pub struct Joined {
    bytes: [u8; MAX_PATH_LEN + 1],
    len: usize,
}

impl Joined {
    pub fn as_path(&self) -> Path<'_> {
        Path(&self.bytes[..self.len])
    }

    pub fn as_ptr(&self) -> *const core::ffi::c_char {
        self.bytes.as_ptr().cast()
    }
}

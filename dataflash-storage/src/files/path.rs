//! Paths. A public call checks its path once, so the code below it can rely on a valid [`Path`].

use crate::Error;

/// The largest length in bytes of a path that you create, or that you open with a handle for writing.
///
/// Renaming a folder can make the paths of its files longer than this. All other calls can still reach those
/// files.
pub const MAX_PATH_LEN: usize = 255;

/// Earlier versions of this library wrote each new file under this name in the root, and then renamed it. A
/// power cut may have left such a file behind.
pub const TEMPORARY: &str = ".dataflash-tmp";

/// A sequence of valid names. Any number of slashes can stand before, between and after the names.
#[derive(Clone, Copy)]
pub struct Path<'a>(&'a [u8]);

impl<'a> Path<'a> {
    pub const TEMPORARY: Self = Self(TEMPORARY.as_bytes());

    pub fn new<E>(text: &'a str) -> Result<Self, Error<E>> {
        let path = Self(text.as_bytes());
        for (depth, name) in path.names().enumerate() {
            let is_reserved = matches!(name, b"." | b"..") || depth == 0 && name == TEMPORARY.as_bytes();
            if is_reserved || name.contains(&0) || name.len() > MAX_PATH_LEN {
                return Err(Error::BadPath);
            }
        }
        Ok(path)
    }

    pub fn names(self) -> Names<'a> {
        Names(self.0)
    }

    /// The last name.
    pub fn name(self) -> &'a [u8] {
        self.names().last().unwrap_or_default()
    }

    pub fn is_root(self) -> bool {
        self.names().next().is_none()
    }

    pub fn is_too_long(self) -> bool {
        self.names().map(|name| name.len() + 1).sum::<usize>() > MAX_PATH_LEN + 1
    }

    pub fn is_inside(self, folder: Self) -> bool {
        let mut names = self.names();
        folder.names().all(|name| names.next() == Some(name)) && names.next().is_some()
    }
}

/// An iterator over the names in a path.
#[derive(Clone)]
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

/// A copy of a path of up to [`MAX_PATH_LEN`] bytes, padded with slashes.
pub struct OwnedPath([u8; MAX_PATH_LEN]);

impl OwnedPath {
    pub fn new(path: Path<'_>) -> Self {
        let mut bytes = [b'/'; MAX_PATH_LEN];
        let mut places = bytes.iter_mut();
        for name in path.names() {
            name.iter().zip(&mut places).for_each(|(byte, place)| *place = *byte);
            places.next();
        }
        Self(bytes)
    }

    pub fn as_path(&self) -> Path<'_> {
        Path(&self.0)
    }
}

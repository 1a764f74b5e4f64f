//! The device files of serial ports and SPI controllers.

use std::fs::File;
use std::path::Path;

use anyhow::Result;

/// Keeps other runs of the tool off the device until the result is dropped.
///
/// Call this before changing any setting of the port or discarding any byte, because those would break the
/// run that is using the device. If the device cannot be opened, the caller's own `open` reports that.
#[cfg(unix)]
pub fn claim(path: &Path) -> Result<Option<File>> {
    use rustix::fs::{FlockOperation, flock};

    let Some(file) = open(path) else { return Ok(None) };
    let is_taken =
        flock(&file, FlockOperation::NonBlockingLockExclusive) == Err(rustix::io::Errno::WOULDBLOCK);
    anyhow::ensure!(!is_taken, "another program is using {}", path.display());
    Ok(Some(file))
}

/// Windows lets only one program open a port.
#[cfg(not(unix))]
pub fn claim(_: &Path) -> Result<Option<File>> {
    Ok(None)
}

/// Whether `path` is a serial port or another terminal. Reading one as a file would wait for ever.
#[cfg(unix)]
pub fn is_serial_port(path: &Path) -> bool {
    use std::io::IsTerminal;
    use std::os::unix::fs::FileTypeExt;

    path.metadata().is_ok_and(|found| found.file_type().is_char_device())
        && open(path).is_some_and(|file| file.is_terminal())
}

#[cfg(not(unix))]
pub fn is_serial_port(path: &Path) -> bool {
    path.to_str().is_some_and(|name| is_com_port(name.trim_start_matches(r"\\.\")))
}

pub fn is_com_port(name: &str) -> bool {
    name.to_ascii_uppercase().strip_prefix("COM").is_some_and(|rest| rest.parse::<u8>().is_ok())
}

/// Whether `path` is a Linux SPI controller. Reading one as a file would give endless noise.
pub fn is_spidev(path: &Path) -> bool {
    path.canonicalize().is_ok_and(|path| path.to_string_lossy().starts_with("/dev/spidev"))
}

/// Opens a device without waiting for a modem's carrier.
#[cfg(unix)]
fn open(path: &Path) -> Option<File> {
    use rustix::fs::{Mode, OFlags};

    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    rustix::fs::open(path, flags, Mode::empty()).ok().map(File::from)
}

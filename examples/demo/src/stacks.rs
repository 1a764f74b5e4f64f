//! The three stacks that the demo compares, behind one small trait.

use dataflash_core::geometry::At45db161;
use dataflash_core::{Chip, Config, DataFlash, Part, Spi};
use dataflash_sim::Sim;
use dataflash_storage::{Attributes, Layout, Littlefs2, Littlefs2Metadata, Storage};
use littlefs2::fs::Filesystem;
use littlefs2::path::PathBuf;
use littlefs2::{consts, io};

type Bus<'a> = Spi<dataflash_sim::Spi<'a>, dataflash_sim::Delay<'a>>;

const CONFIG: Config = Config::new().part(Part::AT45DB161E);
const BLOCKS: usize = Layout::new().file_blocks::<At45db161>(CONFIG);

pub trait Files {
    fn put(&mut self, path: &str, content: &[u8]) -> Result<(), String>;
    fn get(&mut self, path: &str, buffer: &mut [u8]) -> Result<usize, String>;
}

/// Boots a stack, and runs the firmware's work on it.
pub type Boot = fn(&Sim<'_>, &mut dyn FnMut(&mut dyn Files) -> Result<(), String>) -> Result<(), String>;

pub fn ours(sim: &Sim<'_>, work: &mut dyn FnMut(&mut dyn Files) -> Result<(), String>) -> Result<(), String> {
    let flash = DataFlash::with_config(Spi::new(sim.spi(), sim.delay()), At45db161, CONFIG);
    let mut storage: Storage<_, _> = Storage::new(flash, Layout::new());
    storage.mount().map_err(|error| error.to_string())?;
    work(&mut storage)
}

impl Files for Storage<Bus<'_>, At45db161> {
    fn put(&mut self, path: &str, content: &[u8]) -> Result<(), String> {
        self.files().replace(path, content).map_err(|error| error.to_string())
    }

    fn get(&mut self, path: &str, buffer: &mut [u8]) -> Result<usize, String> {
        self.files().read(path, buffer).map(<[u8]>::len).map_err(|error| error.to_string())
    }
}

pub fn adapted(
    sim: &Sim<'_>,
    work: &mut dyn FnMut(&mut dyn Files) -> Result<(), String>,
) -> Result<(), String> {
    let flash = DataFlash::with_config(Spi::new(sim.spi(), sim.delay()), At45db161, CONFIG);
    let mut device = Littlefs2::<_, _, BLOCKS>::new(flash).map_err(|error| error.to_string())?;
    let mut memory = Filesystem::allocate();
    work(&mut Filesystem::mount(&mut memory, &mut device).map_err(describe)?)
}

/// It checks the checksums that the host tool has stored, and stores its own.
impl Files for Filesystem<'_, Littlefs2<Bus<'_>, At45db161, BLOCKS>> {
    fn put(&mut self, path: &str, content: &[u8]) -> Result<(), String> {
        self.write_with_metadata(&to_path(path)?, content, Attributes::new()).map_err(describe)
    }

    fn get(&mut self, path: &str, buffer: &mut [u8]) -> Result<usize, String> {
        self.read_verified(&to_path(path)?, buffer).map(<[u8]>::len).map_err(describe)
    }
}

pub fn bare(sim: &Sim<'_>, work: &mut dyn FnMut(&mut dyn Files) -> Result<(), String>) -> Result<(), String> {
    let mut device = Unguarded(Chip::new(Spi::new(sim.spi(), sim.delay()), At45db161));
    let mut memory = Filesystem::allocate();
    work(&mut Filesystem::mount(&mut memory, &mut device).map_err(describe)?)
}

/// littlefs2 straight on the chip, with its own wear levelling turned on.
struct Unguarded<'a>(Chip<Bus<'a>, At45db161>);

impl littlefs2::driver::Storage for Unguarded<'_> {
    const READ_SIZE: usize = 8;
    const WRITE_SIZE: usize = 528;
    const BLOCK_SIZE: usize = 4224;
    const BLOCK_COUNT: usize = BLOCKS;
    const BLOCK_CYCLES: isize = 500;
    type CACHE_SIZE = consts::U528;
    type LOOKAHEAD_SIZE = consts::U8;

    fn read(&mut self, offset: usize, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(offset as u32, buffer).map(|()| buffer.len()).map_err(|_| io::Error::IO)
    }

    fn write(&mut self, offset: usize, data: &[u8]) -> io::Result<usize> {
        match self.0.write(offset as u32, data) {
            Ok(()) => Ok(data.len()),
            // This makes littlefs try another block.
            Err(dataflash_core::Error::WriteFailed) => Err(io::Error::CORRUPTION),
            Err(_) => Err(io::Error::IO),
        }
    }

    fn erase(&mut self, offset: usize, len: usize) -> io::Result<usize> {
        self.0.erase(offset as u32, (offset + len) as u32).map(|()| len).map_err(|_| io::Error::IO)
    }
}

impl Files for Filesystem<'_, Unguarded<'_>> {
    fn put(&mut self, path: &str, content: &[u8]) -> Result<(), String> {
        self.write(&to_path(path)?, content).map_err(describe)
    }

    fn get(&mut self, path: &str, buffer: &mut [u8]) -> Result<usize, String> {
        self.open_file_and_then(&to_path(path)?, |file| file.read(buffer)).map_err(describe)
    }
}

fn to_path(path: &str) -> Result<PathBuf, String> {
    PathBuf::try_from(path).map_err(|_| format!("littlefs2 cannot open {path}"))
}

fn describe(error: io::Error) -> String {
    format!("littlefs error {}", error.code())
}

//! Lends a simulated AT45DB011D to the host, over the UART or over RTT, for one run of a tool at a time.
//!
//! `scripts/bridge-host.sh` plays the host. When it has set the key `finished`, the firmware checks that its own
//! `Storage` shows what the host has written.

#![no_std]
#![no_main]

mod ports;
#[path = "../../report.rs"]
mod report;

use cortex_m_rt::entry;
use dataflash_core::geometry::At45db011;
use dataflash_core::{Bridge, DataFlash, Spi};
use dataflash_sim::{BusError, Config, Model, Sim};
use dataflash_storage::{Error, Layout, Open, WhenFull};
use embedded_io::{Read, ReadReady, Write};
use rtt_target::{ChannelMode, rprintln, rtt_init, set_print_channel};
use static_cell::ConstStaticCell;

use crate::ports::{Rtt, Uart};

type Storage<'a> =
    dataflash_storage::Storage<Spi<dataflash_sim::Spi<'a>, dataflash_sim::Delay<'a>>, At45db011>;
type Result<T> = core::result::Result<T, Error<BusError>>;

/// As in `dataflash create --kv-blocks 4 --log-blocks 5`.
const LAYOUT: Layout = Layout::new().kv_blocks(4).log_blocks(5, WhenFull::Overwrite);
const CHIP: Config = Config::new(Model::At45db011d);

static MEMORY: ConstStaticCell<[u8; CHIP.memory_size()]> = ConstStaticCell::new([0; CHIP.memory_size()]);

#[entry]
fn main() -> ! {
    // The bridge has a pair of channels to itself. It must not lose a byte, so its up channel blocks.
    let channels = rtt_init! {
        up: {
            0: { size: 256, mode: ChannelMode::BlockIfFull, name: "Terminal" }
            1: { size: 2048, mode: ChannelMode::BlockIfFull, name: "serprog" }
        }
        down: {
            0: { size: 16, name: "Terminal" }
            1: { size: 512, name: "serprog" }
        }
    };
    set_print_channel(channels.up.0);
    let sim = Sim::with_memory(CHIP, MEMORY.take()).unwrap();
    let mut storage = Storage::new(DataFlash::new(Spi::new(sim.spi(), sim.delay()), At45db011), LAYOUT);
    if let Err(error) = run(&mut storage, Uart::new(), Rtt::new(channels.up.1, channels.down.1)) {
        panic!("{error}");
    }
    sim.assert_clean();
    report::pass()
}

fn run(storage: &mut Storage<'_>, mut uart: Uart, mut rtt: Rtt) -> Result<()> {
    // The host will replace all of this, so nothing that the storage remembers of it stays true.
    storage.mount()?;
    storage.kv().set("serial", "not set")?;
    storage.log().append("before the host")?;
    storage.files().replace("old.txt", b"before the host")?;
    let mut handle = storage.files().handle("old.txt", Open::Append)?;

    while !storage.kv().contains("finished")? {
        while !lend_if_asked(storage, &mut uart) && !lend_if_asked(storage, &mut rtt) {}
    }

    assert!(matches!(storage.files().resume(&mut handle).write(b"more"), Err(Error::Closed)));
    check_what_the_host_wrote(storage)?;
    storage.files().replace("new.txt", b"after the host")?;
    assert!(storage.files().verify("new.txt")? && storage.files().verify("config/saturation.csv")?);
    Ok(())
}

/// Serves one run of a tool, if one has sent a byte.
fn lend_if_asked(storage: &mut Storage<'_>, port: &mut (impl Read + ReadReady + Write)) -> bool {
    let is_asked = port.read_ready().unwrap();
    if is_asked {
        Bridge::new(storage.lend_bus(), &mut [0; 1024]).serve(port).unwrap();
    }
    is_asked
}

fn check_what_the_host_wrote(storage: &mut Storage<'_>) -> Result<()> {
    let mut buffer = [0; 256];
    let flashed = storage.files().read("config/device.toml", &mut buffer)?;
    assert_eq!(flashed, include_bytes!("../../../../../assets/config/device.toml"));
    let put = storage.files().read("notes/factory.csv", &mut buffer)?;
    assert_eq!(put, include_bytes!("../../../../../factory.csv"));
    for gone in ["old.txt", "www/style.css"] {
        assert!(matches!(storage.files().stat(gone), Err(Error::NotFound)), "{gone} is still there");
    }
    assert_eq!(storage.kv().get_with("serial", &mut buffer)?, Some("WS-0042"));
    assert!(storage.log().read_raw(&mut dataflash_storage::Cursor::oldest(), &mut buffer)?.is_none());
    rprintln!("the firmware reads the files and keys that the host wrote");
    Ok(())
}

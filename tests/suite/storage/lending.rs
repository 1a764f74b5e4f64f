//! Lending the chip to a host through a `Bridge`, and what the bridge lets through.

use std::convert::Infallible;

use dataflash_core::geometry::Any;
use dataflash_core::{Bridge, Config, asynch};
use dataflash_sim::{Model, Sim};
use dataflash_storage::{Error, Layout, Open, Region, WhenFull};
use dataflash_tests::contents::Contents;
use dataflash_tests::{bus, chip, flash, noise, poll_then_drop, store};
use embassy_futures::block_on;
use embedded_io::ReadExactError;

const LAYOUT: Layout = Layout::new().kv_blocks(4).log_blocks(5, WhenFull::Overwrite);
/// The lowest limit, so that blocks move soon.
const EAGER: Config = Config::new().rewrite_limit(4096);
const REGIONS: [Region; 3] = [Region::Files, Region::Kv, Region::Log];
const PAGE: usize = 264;
const ACK: u8 = 0x06;
const NAK: u8 = 0x15;
const RELEASE: [u8; 2] = [0x15, 0];

/// A host that sends these bytes. Then the blocking port ends, and the async one waits for ever.
struct Host<'a> {
    commands: &'a [u8],
    answers: Vec<u8>,
}

fn host(commands: &[u8]) -> Host<'_> {
    Host { commands, answers: Vec::new() }
}

impl embedded_io::ErrorType for Host<'_> {
    type Error = Infallible;
}

impl embedded_io::Read for Host<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> Result<usize, Infallible> {
        embedded_io::Read::read(&mut self.commands, bytes)
    }
}

impl embedded_io::Write for Host<'_> {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        self.answers.extend(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

impl embedded_io_async::Read for Host<'_> {
    async fn read(&mut self, bytes: &mut [u8]) -> Result<usize, Infallible> {
        if self.commands.is_empty() {
            std::future::pending::<()>().await;
        }
        embedded_io::Read::read(self, bytes)
    }
}

impl embedded_io_async::Write for Host<'_> {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        embedded_io::Write::write(self, bytes)
    }

    async fn flush(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

fn frame(write: &[u8], read: usize) -> Vec<u8> {
    [&[0x13], &write.len().to_le_bytes()[..3], &read.to_le_bytes()[..3], write].concat()
}

/// The commands that give the chip this image. The last program is still running after them.
fn flashing(image: &[u8]) -> Vec<u8> {
    let mut commands = Vec::new();
    for (page, bytes) in image.chunks(PAGE).enumerate() {
        commands.extend([&[0x0E][..], &40_000u32.to_le_bytes(), &[0x0F]].concat());
        commands.extend(frame(&[&(0x8200_0000 | (page as u32) << 9).to_be_bytes(), bytes].concat(), 0));
    }
    commands
}

/// A chip with files, keys and records that depend on `rounds`.
fn used_chip(rounds: u64, layout: Layout) -> Sim<'static> {
    let sim = chip(Model::At45db011d);
    let mut storage = store(&sim, EAGER, layout);
    // Its blocks move when their turn for a refresh comes.
    storage.files().replace("static", &noise(rounds, 40_000)).unwrap();
    for round in 0..rounds {
        storage.files().replace(&format!("file{}", round % 3), &noise(rounds + round, 3000)).unwrap();
        storage.kv().set(&format!("key{}", round % 7), &(rounds, round)).unwrap();
        storage.log().append(&(rounds, round)).unwrap();
    }
    sim
}

fn contents(sim: &Sim<'_>) -> Contents {
    Contents::read(&mut store(sim, EAGER, LAYOUT), &REGIONS).unwrap()
}

#[test]
fn after_a_loan_the_storage_shows_and_keeps_what_the_host_wrote() {
    let (sim, other) = (used_chip(5, LAYOUT), used_chip(600, LAYOUT));
    let map = |sim| flash(sim, EAGER).blocks().unwrap().map(|health| health.block).collect::<Vec<_>>();
    assert_ne!(map(&sim), map(&other));
    let mut storage = store(&sim, EAGER, LAYOUT);
    storage.mount().unwrap();
    while storage.maintain().unwrap() {}
    let mut handle = storage.files().handle("file0", Open::Append).unwrap();
    storage.files().resume(&mut handle).write(&noise(1, 3000)).unwrap();

    let commands = [flashing(&other.image()), RELEASE.into()].concat();
    Bridge::new(storage.lend_bus(), &mut [0; PAGE + 4]).serve(&mut host(&commands)).unwrap();

    assert_eq!(storage.files().resume(&mut handle).commit(), Err(Error::Closed));
    let mut expected = contents(&other);
    assert!(Contents::read(&mut storage, &REGIONS).unwrap() == expected);
    storage.files().replace("new", &noise(2, 9000)).unwrap();
    storage.kv().set_raw("new", b"key").unwrap();
    expected.files.insert("/new".into(), noise(2, 9000));
    expected.keys.insert("new".into(), b"key".into());
    expected.log.push((storage.log().append_raw(b"record").unwrap(), b"record".into()));
    assert!(contents(&sim) == expected);
    sim.assert_clean();
}

#[test]
fn a_layout_that_the_host_changed_is_refused() {
    let (sim, other) = (used_chip(5, LAYOUT), used_chip(5, LAYOUT.kv_blocks(6)));
    let mut storage = store(&sim, EAGER, LAYOUT);
    storage.mount().unwrap();
    let commands = [flashing(&other.image()), RELEASE.into()].concat();
    Bridge::new(storage.lend_bus(), &mut [0; PAGE + 4]).serve(&mut host(&commands)).unwrap();
    assert_eq!(storage.kv().set("key0", &1), Err(Error::LayoutMismatch));
    assert!(sim.image() == other.image());
}

#[test]
fn a_loan_may_end_by_dropping_its_future_in_mid_command() {
    let other = used_chip(600, LAYOUT);
    let expected = contents(&other);
    let sleep = [&[0x0E][..], &40_000u32.to_le_bytes(), &[0x0F], &frame(&[0xB9], 0)].concat();
    let half_an_erase = &frame(&[0x50, 0, 0, 0], 0)[..9];
    for ending in [&[][..], &sleep, half_an_erase] {
        let sim = used_chip(5, LAYOUT);
        let flash = asynch::DataFlash::with_config(bus(&sim), Any, EAGER);
        let mut storage = Box::new(dataflash_storage::asynch::Storage::<_, _>::new(flash, LAYOUT));
        block_on(storage.mount()).unwrap();

        let commands = [&flashing(&other.image()), ending].concat();
        let (mut host, mut buffer) = (host(&commands), [0; PAGE + 4]);
        let loan = async { asynch::Bridge::new(storage.lend_bus(), &mut buffer).serve(&mut host).await };
        assert!(poll_then_drop(loan, 10_000).is_none() && host.commands.is_empty());

        block_on(async {
            let mut buffer = [0; 3000];
            assert!(storage.files().read("file1", &mut buffer).await.unwrap() == expected.files["/file1"]);
            assert_eq!(
                storage.kv().get_raw("key6", &mut buffer).await.unwrap().unwrap(),
                expected.keys["key6"]
            );
            assert_eq!(storage.log().next_sequence().await, Ok(600));
        });
        sim.assert_clean();
    }
}

#[test]
fn a_frame_that_is_too_long_or_cut_short_never_reaches_the_chip() {
    let sim = used_chip(5, LAYOUT);
    let (before, erase) = (sim.image(), frame(&[0x50, 0, 0, 0], 0));
    // The data of the first frame would be a row of block erases, if it were taken for commands.
    let refused =
        [frame(&erase.repeat(10), 0), frame(&[0x0B, 0, 0, 0, 0], 33), frame(&[0x50; 9], 1), vec![0x7F]];
    let commands = [&refused.concat(), &frame(&[0x9F], 1), &erase[..10]].concat();
    let mut host = host(&commands);
    let served = Bridge::new(&mut bus(&sim), &mut [0; 32]).serve(&mut host);
    assert_eq!(served, Err(ReadExactError::UnexpectedEof));
    assert_eq!(host.answers, [NAK, NAK, NAK, NAK, ACK, 0x1F]);
    assert!(sim.image() == before);
    sim.assert_clean();
}

#[test]
fn the_host_learns_the_limits_of_the_bus_and_its_failures() {
    let sim = chip(Model::At45db011d);
    let commands = [&[0x08, 0x11][..], &frame(&[0x9F], 1), &RELEASE, &[0x00]].concat();
    let mut host = host(&commands);
    sim.fail_frame(0);
    Bridge::new(&mut bus(&sim).with_max_transfer(128), &mut [0; 512]).serve(&mut host).unwrap();
    assert_eq!(
        (&host.answers[..], host.commands),
        (&[ACK, 132, 0, 0, ACK, 128, 0, 0, NAK, ACK][..], &[0x00][..])
    );
}

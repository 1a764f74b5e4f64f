//! Uploads log records through three kinds of failure, and searches a log by time. See `docs/log.md`.

use dataflash_core::geometry::{At45db161, Geometry};
use dataflash_core::{Bus, DataFlash, Spi};
use dataflash_sim::{BusError, Config, Cut, Model, Sim, Tear};
use dataflash_storage::{Cursor, Error, Layout, Log, Storage, WhenFull};

/// Sends records, oldest first, and then discards them. `send` returns true when the server has
/// confirmed the record. Returns the number of damaged places that were skipped.
fn upload<B: Bus, G: Geometry>(
    mut log: Log<'_, B, G>,
    mut send: impl FnMut(u64, &[u8]) -> bool,
) -> Result<u32, Error<B::Error>> {
    let mut cursor = Cursor::oldest();
    let mut buffer = [0; 64]; // large enough for the longest record of any firmware version
    let (mut first_unsent, mut damaged) = (0, 0);
    loop {
        match log.read_raw(&mut cursor, &mut buffer) {
            Ok(Some((number, bytes))) if send(number, bytes) => {}
            Ok(Some(_)) => break, // not confirmed, although the cursor has passed the record
            Ok(None) => break,    // the end of the log
            Err(Error::Damaged) => damaged += 1, // the cursor has moved past the damage
            Err(error) => return Err(error),
        }
        first_unsent = cursor.sequence();
    }
    log.discard_before(first_unsent)?;
    Ok(damaged)
}

/// A time in seconds, and a temperature.
type Sample = (u32, f32);

/// Returns a cursor at the first sample whose time is `since` or later.
fn find_time<B: Bus, G: Geometry>(mut log: Log<'_, B, G>, since: u32) -> Result<Cursor, Error<B::Error>> {
    let (mut low, mut high) = (0, log.next_sequence()?);
    while low < high {
        let middle = low + (high - low) / 2;
        match log.read::<Sample>(&mut Cursor::at(middle))? {
            Some((number, (time, _))) if time < since => low = number + 1,
            _ => high = middle,
        }
    }
    Ok(Cursor::at(low))
}

/// Starts the firmware anew on the simulated chip.
fn boot(chip: &Sim<'_>) -> Storage<impl Bus<Error = BusError>, At45db161> {
    let flash = DataFlash::new(Spi::new(chip.spi(), chip.delay()), At45db161);
    Storage::new(flash, Layout::new().log_blocks(8, WhenFull::Refuse))
}

fn upload_through_failures() -> Result<(), Error<BusError>> {
    let chip = Sim::new(Config::new(Model::At45db161e));
    let mut storage = boot(&chip);
    for event in ["start", "door open", "door shut", "alarm", "stop"] {
        storage.log().append(event)?;
    }
    let mut server = Vec::new();

    // The link fails at record 1.
    upload(storage.log(), |number, _| number < 1 && receive(&mut server, number))?;
    assert_eq!(server, [0]);

    // Record 2 is damaged. The power then fails after the uploads, before they are discarded.
    let offset = chip.image().windows(9).position(|bytes| bytes == b"door shut").unwrap();
    chip.poke(offset, b"?");
    chip.cut_power(Cut::InOperation(0), Tear::Blank);
    assert!(upload(storage.log(), |number, _| receive(&mut server, number)).is_err());
    assert_eq!(server, [0, 1, 3, 4]);

    // The next boot sends those records again, and then the log is empty.
    chip.power_on();
    let mut storage = boot(&chip);
    assert_eq!(upload(storage.log(), |number, _| receive(&mut server, number))?, 1);
    assert_eq!(server, [0, 1, 3, 4, 1, 3, 4]);
    assert_eq!(storage.log().read_raw(&mut Cursor::oldest(), &mut [0; 64])?, None);
    println!("The server has received the records {server:?}.");
    Ok(())
}

/// The server takes a record and confirms it.
fn receive(server: &mut Vec<u64>, number: u64) -> bool {
    server.push(number);
    true
}

fn search() -> Result<(), Error<BusError>> {
    let chip = Sim::new(Config::new(Model::At45db161e));
    let mut storage = boot(&chip);
    storage.log().append_all((0..500u32).map(|minute| (60 * minute, 21.5f32)))?;

    let mut cursor = storage.log().newest(3)?;
    assert_eq!(storage.log().read::<Sample>(&mut cursor)?, Some((497, (29_820, 21.5))));

    let mut cursor = find_time(storage.log(), 6_000)?;
    assert_eq!(storage.log().read::<Sample>(&mut cursor)?, Some((100, (6_000, 21.5))));
    println!("The first sample since second 6,000 is record 100.");
    Ok(())
}

fn main() -> Result<(), Error<BusError>> {
    upload_through_failures()?;
    search()
}

#[test]
fn runs() {
    main().unwrap();
}

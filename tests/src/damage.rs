//! The bodies of the fuzz targets: arbitrary damage must never give a panic, a hang or wrong data.

use std::collections::BTreeSet;

use dataflash_core::Config;
use dataflash_sim::{Model, Sim};
use dataflash_storage::{Cursor, Error, Keys, Layout, WhenFull};

use crate::flash_model::FlashModel;
use crate::{chip, flash, mounted, noise, physical, store};

pub(crate) const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
const PAGE: usize = 264;
const BLOCK: usize = 8 * PAGE;

/// Applies a script of four-byte edits to `area`: an offset, a kind and a value. An
/// edit may also mend the CRC that ends the first `sealed` bytes of its `unit`. Says whether one did.
fn apply(area: &mut [u8], script: &[u8], unit: usize, sealed: usize) -> bool {
    let mut forged = false;
    for edit in script.chunks_exact(4).take(24) {
        let at = usize::from(u16::from_le_bytes([edit[0], edit[1]])) % area.len();
        let (start, value, len) = (at / PAGE * PAGE, edit[3], area.len());
        match edit[2] % 8 {
            0..3 => area[at] ^= value,
            3 => area[at..len.min(at + usize::from(value))].fill(0xFF),
            4 => area[start..start + PAGE].fill(if value % 2 == 0 { 0xFF } else { 0 }),
            5 => area[start..start + PAGE].copy_from_slice(&noise(value.into(), PAGE)),
            _ => {
                let record = &mut area[at / unit * unit..][..sealed];
                record[at % sealed] = value;
                let crc = CRC.checksum(&record[..sealed - 4]);
                record[sealed - 4..].copy_from_slice(&crc.to_le_bytes());
                forged = true;
            }
        }
    }
    forged
}

fn damaged_copy(sim: &Sim<'_>, start: usize, len: usize, edit: impl FnOnce(&mut [u8])) -> Sim<'static> {
    let (sim, mut area) = (sim.fork(), vec![0; len]);
    sim.peek(start, &mut area);
    edit(&mut area);
    sim.poke(start, &area);
    sim
}

/// A small chip with moved blocks and a journal that has wrapped.
pub struct JournalTarget {
    sim: Sim<'static>,
    model: FlashModel,
}

impl Default for JournalTarget {
    fn default() -> Self {
        let sim = chip(Model::At45db021e);
        let mut model = FlashModel::preload(&sim, Config::new());
        let mut flash = mounted(&sim, Config::new());
        for round in 0..30 {
            let call =
                crate::flash_model::Call::WriteBytes(round * 7 % 100 * BLOCK as u32, noise(round.into(), 9));
            model.run(&mut flash, &call).unwrap();
        }
        Self { sim, model }
    }
}

impl JournalTarget {
    /// Damages the journal. It must mount with all data, or be refused; either way unwritten.
    /// A record with a forged CRC may say anything, but must not crash the driver.
    pub fn run(&self, script: &[u8]) -> bool {
        let (len, mut forged) = (4 * BLOCK, false);
        let sim = damaged_copy(&self.sim, self.sim.capacity() - len, len, |area| {
            forged = apply(area, script, PAGE, 256)
        });
        let (mut flash, before) = (flash(&sim, Config::new()), sim.stats().operations);
        let mounts = flash.mount().is_ok();
        assert_eq!(sim.stats().operations, before, "mounting wrote");
        if mounts && !forged {
            self.model.check(&mut flash);
        }
        if mounts {
            flash.health().unwrap();
            let written = flash.replace(0, b"new");
            assert!(forged || written.is_ok());
        }
        mounts
    }
}

/// A small chip whose store and log have both wrapped.
pub struct RecordTarget {
    sim: Sim<'static>,
    /// Every key and value, and every log record, that was ever written.
    written: BTreeSet<(String, Vec<u8>)>,
}

const RINGS: Layout = Layout::new().kv_blocks(3).log_blocks(3, WhenFull::Overwrite);
const RINGS_CONFIG: Config = Config::new().sectors(0..1);

impl Default for RecordTarget {
    fn default() -> Self {
        let (sim, mut written) = (chip(Model::At45db021e), BTreeSet::new());
        let mut storage = store(&sim, RINGS_CONFIG, RINGS);
        for round in 0..150 {
            let (key, value) = (format!("key{}", round * 7 % 20), noise(round, round as usize * 13 % 90));
            storage.kv().set_raw(&key, &value).unwrap();
            written.insert((storage.log().append_raw(&value).unwrap().to_string(), value.clone()));
            written.insert((key, value));
        }
        assert_eq!(physical(storage.flash(), 2 * BLOCK as u32), 2 * BLOCK, "the rings have not moved");
        Self { sim, written }
    }
}

impl RecordTarget {
    /// Damages the store and the log. Whatever they then give must once have been written there,
    /// and what opens must take new writes. Returns the number of good reads.
    pub fn run(&self, script: &[u8]) -> usize {
        let mut forged = false;
        let sim =
            damaged_copy(&self.sim, 2 * BLOCK, 6 * BLOCK, |area| forged = apply(area, script, BLOCK, 34));
        let mut storage = store(&sim, RINGS_CONFIG, RINGS);
        let (mut good, mut buffer) = (0, [0; 4096]);
        let mut saw = |name: String, value: &[u8]| {
            assert!(forged || self.written.contains(&(name, value.to_vec())), "data that was never written");
            good += 1;
        };

        let (mut kv, mut keys) = (storage.kv(), Keys::all());
        while kv.count().is_ok() {
            match kv.next_key(&mut keys) {
                Ok(Some(key)) => match kv.get_raw(key, &mut buffer) {
                    Ok(value) => saw(key.into(), value.unwrap()),
                    Err(error) => assert_eq!(error, Error::Damaged),
                },
                Ok(None) => {
                    // Enough to compact every block.
                    (0..8).for_each(|round| kv.set_raw("new", &[round; 500]).unwrap());
                    assert_eq!(kv.get_raw("new", &mut buffer), Ok(Some(&[7; 500][..])));
                    break;
                }
                Err(error) => assert_eq!(error, Error::Damaged),
            }
        }

        let (mut log, mut cursor) = (storage.log(), Cursor::oldest());
        while log.next_sequence().is_ok() {
            let before = cursor;
            match log.read_raw(&mut cursor, &mut buffer) {
                Ok(Some((number, record))) => saw(number.to_string(), record),
                Ok(None) => {
                    let number = log.append_raw(b"new").unwrap();
                    assert!(
                        forged
                            || log.read_raw(&mut Cursor::at(number), &mut buffer)
                                == Ok(Some((number, b"new")))
                    );
                    break;
                }
                Err(error) => assert_eq!(error, Error::Damaged),
            }
            assert!(cursor.sequence() > before.sequence(), "the reader is stuck");
        }
        good
    }
}

/// A small filesystem with folders that have been split, compacted and renamed into.
pub struct FileTarget {
    sim: Sim<'static>,
    /// Every content that a file ever had.
    written: BTreeSet<Vec<u8>>,
}

const FILE_BLOCKS: usize = 24;
const FILES_CONFIG: Config = Config::new().sectors(0..2);

impl Default for FileTarget {
    fn default() -> Self {
        let (sim, mut written) = (chip(Model::At45db021e), BTreeSet::new());
        let mut storage = store(&sim, FILES_CONFIG, Layout::new());
        let mut files = storage.files();
        files.create_dir_all("a/b").and_then(|()| files.create_dir_all("c")).unwrap();
        for round in 0..40 {
            let content = noise(round, if round % 16 == 0 { 5_000 } else { round as usize * 5 });
            let path = format!("{}/{}", ["", "a", "a", "a/b"][round as usize % 4], round % 27);
            files.replace(&path, &content).unwrap();
            if round % 9 == 0 {
                files.rename(&path, &format!("c/{round}")).unwrap();
            }
            written.insert(content);
        }
        assert_eq!(storage.flash().capacity(), FILE_BLOCKS * BLOCK);
        assert_eq!(physical(storage.flash(), 2 * BLOCK as u32), 2 * BLOCK, "the files have not moved");
        Self { sim, written }
    }
}

impl FileTarget {
    /// Damages the filesystem, and may give its commits right CRCs again. No call may panic or hang, and a file
    /// that verifies must once have been written. Returns the number of those files.
    pub fn run(&self, script: &[u8]) -> usize {
        let mut forged = false;
        let sim = damaged_copy(&self.sim, 0, FILE_BLOCKS * BLOCK, |area| {
            let before = area.to_vec();
            // Most of the area is blank or holds content, so the edits are drawn towards the other bytes.
            let used: Vec<_> = (0..area.len()).filter(|&at| area[at] != 0xFF && at % PAGE < 80).collect();
            for edit in script.chunks_exact(4).take(24) {
                let at = used[usize::from(u16::from_le_bytes([edit[0], edit[1]])) % used.len()];
                let [low, high] = (at as u16).to_le_bytes();
                apply(area, &[low, high, edit[2] % 8 % 6, edit[3]], BLOCK, BLOCK);
                if edit[2] % 16 >= 6 {
                    let start = at / BLOCK * BLOCK;
                    forged |= reseal(&mut area[start..start + BLOCK], &before[start..start + BLOCK]);
                }
            }
        });
        let mut storage = store(&sim, FILES_CONFIG, Layout::new());
        let mut files = storage.files();
        let (mut paths, mut good, mut next) = (vec![String::new()], 0, 0);
        // A forged folder can hold itself.
        while let Some(path) = paths.get(next).filter(|_| next < 200).cloned() {
            let _ = files.list(&path, |entry| paths.push(format!("{path}/{}", entry.name)));
            if let (Ok(true), Ok(content)) = (files.verify(&path), files.read(&path, &mut [0; 6_000])) {
                assert!(
                    forged || self.written.contains(content),
                    "{path} has content that was never written"
                );
                good += 1;
            }
            next += 1;
        }
        let _ =
            (files.create_dir_all("a/new/newer"), files.replace("c/new", &[1; 3_000]), files.free_space());
        for (number, path) in paths.iter().enumerate().take(24).rev() {
            let _ = match number % 4 {
                0 => files.rename(path, &format!("a/{number}")),
                1 => files.append(path, &[2; 300]),
                _ => files.remove(path),
            };
        }
        good
    }
}

/// Gives right CRCs to the commits of a block, where they were `before` it was damaged. Says whether there was one.
fn reseal(block: &mut [u8], before: &[u8]) -> bool {
    let (mut start, mut digest) = (0, CRC.digest());
    for at in 0..before.len() - 4 {
        if at > start + 4 && (!digest.clone().finalize()).to_le_bytes() == before[at..at + 4] {
            let crc = !CRC.checksum(&block[start..at]);
            block[at..at + 4].copy_from_slice(&crc.to_le_bytes());
            (start, digest) = ((at + 4).next_multiple_of(PAGE), CRC.digest());
        } else if at >= start {
            digest.update(&before[at..=at]);
        }
    }
    start > 0
}

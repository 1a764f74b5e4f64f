//! Faults that come several times in one call: a weak battery, and a contact that bounces.

use dataflash_core::geometry::Any;
use dataflash_core::{Bus, Config, DataFlash, Lanes, Sector, SectorSet};
use dataflash_sim::{BusError, Model, Restart, Sim, Tear};
use dataflash_tests::{QuickBus, chip, noise, quick_bus, quick_flash};

const CONFIG: Config = Config::new().sectors(0..2);

/// A supply that dips in this percentage of the erases and programs.
struct WeakBattery<'a> {
    bus: QuickBus<'a>,
    sim: &'a Sim<'static>,
    rng: fastrand::Rng,
    percent: u8,
}

impl Bus for WeakBattery<'_> {
    type Error = BusError;

    fn write(&mut self, header: &[u8], lanes: Lanes, data: &[u8]) -> Result<(), BusError> {
        let draws_current = matches!(header, [0x50 | 0x81 | 0x83 | 0x86 | 0x88 | 0x89 | 0x02, ..]);
        if draws_current && self.rng.u8(..100) < self.percent {
            self.sim.restart(2, Restart::Supply(Tear::ALL[self.rng.usize(..4)]));
        }
        self.bus.write(header, lanes, data)
    }

    fn read(&mut self, header: &[u8], lanes: Lanes, data: &mut [u8]) -> Result<(), BusError> {
        self.bus.read(header, lanes, data)
    }

    fn delay_us(&mut self, us: u32) {
        self.bus.delay_us(us);
    }
}

#[test]
fn dips_in_most_writes_of_a_new_chip_leave_it_whole_and_retire_nothing() {
    let (base, cold) = (chip(Model::At45db161e), noise(1, 4224));
    quick_flash(&base, CONFIG).write(4224, &cold).unwrap();
    for (seed, percent) in (0..60).zip([30, 50, 75, 90].into_iter().cycle()) {
        let sim = base.fork();
        for boot in 0..20 {
            sim.power_cycle();
            let rng = fastrand::Rng::with_seed(100 * seed + boot);
            let bus = WeakBattery { bus: quick_bus(&sim), sim: &sim, rng, percent };
            let _ = DataFlash::with_config(bus, Any, CONFIG).write(0, &noise(boot, 528));
            sim.cancel_faults();
        }
        sim.power_cycle();
        let (mut flash, mut found) = (quick_flash(&sim, CONFIG), vec![0; 4224]);
        flash.write(0, &[0; 528]).and_then(|()| flash.read(4224, &mut found)).unwrap();
        assert!(found == cold && flash.health().unwrap().retired_blocks == 0, "seed {seed}");
    }
}

#[test]
fn a_copy_that_a_lost_frame_spoilt_does_not_pass_when_the_contact_opens_again() {
    for level in [0, 0xFF] {
        let (base, mut data) = (chip(Model::At45db041e), noise(1, 264));
        base.float_line(level);
        quick_flash(&base, CONFIG).write(0, &data).unwrap();
        data[240..].fill(0xFF);
        let run = |lost: u64, opens: u64| {
            let sim = base.fork();
            let (mut flash, mut found) = (quick_flash(&sim, CONFIG), [0; 264]);
            flash.mount().unwrap();
            let before = sim.stats().frames;
            sim.drop_frame(lost);
            sim.open_contact(opens, 1);
            let result = flash.truncate_block(240);
            let frames = sim.stats().frames - before;
            sim.cancel_faults();
            flash.read(0, &mut found).unwrap();
            assert!(result.is_err() || found[..] == data, "frames {lost} and {opens}");
            (frames, sim.stats().programs)
        };
        let never = 1 << 40;
        let (frames, programs) = run(never, never);
        let spoiling: Vec<_> = (0..frames).filter(|&lost| run(lost, never).1 > programs).collect();
        assert!(!spoiling.is_empty());
        spoiling.into_iter().for_each(|lost| (lost + 1..lost + 60).for_each(|opens| _ = run(lost, opens)));
    }
}

#[test]
fn a_lost_reading_of_the_protection_register_does_not_turn_protection_on() {
    let base = chip(Model::At45db161e);
    base.float_line(0);
    let mut flash = quick_flash(&base, CONFIG);
    flash.write(0, &noise(1, 528)).unwrap();
    flash.chip().set_protected_sectors(&SectorSet::EMPTY.with(Sector::Number(1))).unwrap();
    flash.chip().set_protection_enabled(false).unwrap();
    for frame in 0..200 {
        let sim = base.fork();
        let mut flash = quick_flash(&sim, CONFIG);
        flash.mount().unwrap();
        sim.drop_frame(frame);
        assert_eq!(flash.write(0, &noise(2, 528)), Ok(()), "frame {frame}");
    }
}

/// Firmware may format the chip after `JournalDamaged`, so a poor contact must not cause that error.
#[test]
fn a_bouncing_contact_does_not_make_a_good_journal_look_damaged() {
    let base = chip(Model::At45db161e);
    // The journal has 32 pages. Its newest records lie early in the second lap, after a page that has failed.
    let (first_page, mut label) = (511 * 528, [0; 8]);
    // Byte 4 of a record is the low byte of its sequence number.
    while !(32..0xFF).contains(&label[4]) {
        quick_flash(&base, CONFIG).write(0, &[1; 528]).unwrap();
        base.peek(first_page - 5 * 528, &mut label);
    }
    base.poke(first_page, b"noise");
    for (level, frame) in [0, 0xFF].into_iter().flat_map(|level| (0..40).map(move |frame| (level, frame))) {
        let sim = base.fork();
        sim.float_line(level);
        sim.drop_frames(frame, 0x5555_5555_5555_5555);
        assert_ne!(
            quick_flash(&sim, CONFIG).mount(),
            Err(dataflash_core::Error::JournalDamaged),
            "frame {frame}"
        );
    }
}

/// Noise in a page makes the journal give up that block, so the failed tries go on after a gap.
#[test]
fn failed_records_after_an_abandoned_block_still_age_the_journals_sector() {
    let (sim, config) = (chip(Model::At45db161d), Config::new());
    (0..130).for_each(|_| quick_flash(&sim, config).write(0, &[1; 528]).unwrap());
    // The age of a block beside the journal, as the driver and as the simulator count it.
    let ages = || [quick_flash(&sim, config).blocks().unwrap().nth(486).unwrap().age, sim.age(486 * 8)];
    let (before, mut noisy_page) = (ages(), None);
    let bus = dataflash_tests::TamperedBus::new(&sim, |header, _| {
        let [0x83, high, middle, _] = *header else { return true };
        let page = usize::from(u16::from_be_bytes([high, middle]) >> 2);
        // The journal runs backwards, so this is the second page that it tries in a block.
        let is_hit = page % 8 == 6 && page == *noisy_page.get_or_insert(page);
        if is_hit {
            sim.poke(page * 528, b"noise");
        }
        !is_hit
    });
    sim.weaken_programs(0, u64::MAX);
    sim.cut_power(dataflash_sim::Cut::InOperation(100), Tear::Partial);
    DataFlash::with_config(bus, Any, config).write(0, &[2; 528]).unwrap_err();
    sim.cancel_faults();
    sim.power_on();
    let after = ages();
    assert!(after[0] - before[0] + 16 >= after[1] - before[1], "from {before:?} to {after:?}");
}

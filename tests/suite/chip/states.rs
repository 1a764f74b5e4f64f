//! `Chip` against the simulator: start-up, protection, suspend and the pins.

use std::cell::RefCell;
use std::convert::Infallible;
use std::time::Duration;

use dataflash_core::geometry::{Any, At45db161, At45db161Binary, At45db641, At45db642};
use dataflash_core::{
    Block, Buffer, Bus, Chip, Error, Lanes, Operation, Page, Part, Permanent, Sector, SectorSet,
};
use dataflash_sim::{Breach, Model, Sim, Timing};
use dataflash_tests::{D_AND_E, MAIN_MODELS, bus, chip, noise, part};
use embedded_hal::spi::SpiDevice;

const FOR_EVER: fn() -> Permanent = Permanent::this_cannot_be_undone;

#[test]
fn every_part_is_identified_and_stores_what_the_raw_array_shows() {
    for &model in Model::ALL {
        for binary in [false, true] {
            let sim =
                Sim::new(dataflash_sim::Config::new(model).binary_pages(binary).timing(Timing::Maximum));
            let mut chip = Chip::new(bus(&sim).with_max_transfer(200), Any);
            let twin = if model == Model::At45dq161 { Part::AT45DB161E } else { part(model) };
            assert_eq!((chip.identify(), chip.capacity()), (Ok(twin), sim.capacity()));

            let (data, mut found) = (noise(1, 5 * sim.page_size()), vec![0; 5 * sim.page_size()]);
            let at = sim.capacity() - data.len();
            chip.write(at as u32, &data).unwrap();
            assert_eq!(sim.image()[at..], data);
            chip.read(at as u32, &mut found).unwrap();
            assert_eq!(found, data);
            chip.erase(0, sim.capacity() as u32).unwrap();
            assert!(sim.image().iter().all(|&byte| byte == 0xFF));
            sim.assert_clean();
        }
    }
}

#[test]
fn exactly_the_asked_range_is_erased_in_both_page_modes() {
    for (model, binary) in MAIN_MODELS.into_iter().flat_map(|model| [(model, false), (model, true)]) {
        for pages in [0..8, 8..256, 0..256, 3..700, 256..512, 9..9] {
            let sim = Sim::new(dataflash_sim::Config::new(model).binary_pages(binary));
            sim.load(&vec![0; sim.capacity()]).unwrap();
            let size = sim.page_size();
            Chip::new(bus(&sim), Any).erase((pages.start * size) as u32, (pages.end * size) as u32).unwrap();
            for (number, page) in sim.image().chunks(size).enumerate().take(1024) {
                assert_eq!(
                    page,
                    vec![if pages.contains(&number) { 0xFF } else { 0 }; size],
                    "page {number} of {pages:?}"
                );
            }
        }
    }
}

#[test]
fn a_wrong_chip_or_page_mode_is_named_and_left_alone() {
    let sim = chip(Model::At45db161d);
    let wrong_size = Chip::new(bus(&sim), At45db161Binary).identify().unwrap_err();
    assert_eq!(wrong_size.to_string(), "the chip has 528-byte pages, but 512-byte pages were expected");
    sim.power_cycle();
    assert_eq!(sim.page_size(), 528);
    let named = Chip::with_part(bus(&sim), At45db161, Part::AT45DB161E).identify();
    assert_eq!(named, Err(Error::WrongChip { found: Part::AT45DB161D }));

    let (old, new) = (chip(Model::At45db642d), chip(Model::At45db641e));
    assert_eq!(Chip::new(bus(&new), At45db642).identify(), Err(Error::WrongChip { found: Part::AT45DB641E }));
    assert_eq!(Chip::new(bus(&old), At45db641).identify(), Err(Error::WrongChip { found: Part::AT45DB642D }));
    assert_eq!(
        Chip::new(bus(&old).with_clock_hz(70_000_000), Any).identify(),
        Err(Error::ClockTooFast { max_mhz: 66 })
    );
}

/// A chip that gives a fixed ID, and a fixed status.
struct Scripted<'a>([u8; 5], u8, &'a RefCell<Vec<u8>>);

impl Bus for Scripted<'_> {
    type Error = Infallible;

    fn write(&mut self, header: &[u8], _: Lanes, _: &[u8]) -> Result<(), Infallible> {
        self.2.borrow_mut().extend(header.first());
        Ok(())
    }

    fn read(&mut self, header: &[u8], _: Lanes, data: &mut [u8]) -> Result<(), Infallible> {
        self.2.borrow_mut().push(header[0]);
        if header == [0x9F] {
            data.copy_from_slice(&self.0)
        } else {
            data.fill(self.1)
        }
        Ok(())
    }

    fn delay_us(&mut self, _: u32) {}
}

#[test]
fn a_foreign_chip_is_refused_after_9fh() {
    let (id, sent) = ([0xEF, 0x40, 0x15, 0, 0], RefCell::default());
    assert_eq!(
        Chip::new(Scripted(id, 0, &sent), Any).identify(),
        Err(Error::UnknownChip { id: [0xEF, 0x40, 0x15] })
    );
    assert_eq!(sent.take(), [0x9F]);
}

#[test]
fn an_at45_that_cannot_be_driven_is_named_and_a_321e_has_two_ids() {
    let answer = |id, status| Chip::new(Scripted(id, status, &RefCell::default()), Any).identify();
    for (id, status, name) in [
        ([0x1F, 0x23, 0, 0, 0], 0x94, "AT45DB021D"),
        ([0x1F, 0x27, 0, 0, 0], 0xB4, "AT45DB321C"),
        ([0xFF; 5], 0xAC, "AT45DB161B"),
    ] {
        assert!(answer(id, status).unwrap_err().to_string().contains(name));
    }
    let either = [0, 1].map(|variant| {
        Chip::new(Scripted([0x1F, 0x27, variant, 1, 0], 0, &RefCell::default()), At45db161).identify()
    });
    assert_eq!(either, [Err(Error::WrongChip { found: Part::AT45DB321E }); 2]);
}

#[test]
fn start_up_waits_for_a_supply_that_rises_slowly() {
    struct Late<'a>(&'a Sim<'static>);
    impl embedded_hal::delay::DelayNs for Late<'_> {
        fn delay_ns(&mut self, ns: u32) {
            self.0.advance(Duration::from_nanos(ns.into()));
            self.0.disconnect((self.0.now() < Duration::from_millis(15)).then_some(0));
        }
    }
    let sim = chip(Model::At45db161e);
    assert_eq!(
        Chip::new(dataflash_core::Spi::new(sim.spi(), Late(&sim)), Any).identify(),
        Ok(Part::AT45DB161E)
    );
}

#[test]
fn a_reset_does_not_wait_for_a_chip_that_hangs() {
    let sim = chip(Model::At45db161e);
    sim.hang(0);
    assert_eq!(Chip::new(bus(&sim), Any).run(Operation::ErasePage(Page(0))), Err(Error::Timeout));
    let (start, mut chip) = (sim.now(), Chip::new(bus(&sim), Any));
    assert_eq!((chip.reset(), chip.poll()), (Ok(()), Ok(true)));
    assert!(sim.now() - start < Duration::from_millis(2));
}

#[test]
fn a_chip_that_stays_busy_times_out() {
    let busy = Scripted([0x1F, 0x26, 0, 0, 0], 0x2C, &RefCell::default());
    assert_eq!(Chip::new(busy, Any).identify(), Err(Error::Timeout));
}

#[test]
fn a_dead_bus_is_a_prompt_error_at_start_up_and_later() {
    for (model, level) in
        [Model::At45db161e, Model::At45db642d].into_iter().flat_map(|model| [(model, 0), (model, 0xFF)])
    {
        let sim = chip(model);
        let mut chip = Chip::new(bus(&sim), Any);
        for _ in 0..2 {
            sim.disconnect(Some(level));
            let start = sim.now();
            assert_eq!(chip.run(Operation::ErasePage(Page(0))), Err(Error::NoChip));
            assert!(sim.now() - start < Duration::from_millis(25));
            sim.disconnect(None);
            chip.identify().unwrap();
        }
    }
}

#[test]
fn start_up_works_from_whatever_state_the_last_run_left() {
    let (erase, program): (&[u8], &[u8]) = (&[0x7C, 0x04, 0, 0], &[0x88, 0x08, 0, 0]);
    let states: [&[&[u8]]; 7] = [
        &[&[0xB9]],
        &[&[0x79]],
        &[&[0xC7, 0x94, 0x80, 0x9A]],
        &[erase, &[0xB0]],
        &[program, &[0xB0]],
        &[erase, &[0xB0], program, &[0xB0]],
        &[&[0x3D, 0x2A, 0x7F, 0xCF]],
    ];
    for frames in states {
        let sim = chip(Model::At45db161e);
        for frame in frames {
            sim.spi().write(frame).unwrap();
            sim.advance(Duration::from_micros(100));
        }
        let mut chip = Chip::new(bus(&sim), At45db161);
        chip.write(0, &noise(1, 528)).unwrap();
        assert_eq!(chip.status().unwrap().bytes(), [0xAC, 0x88]);
        // The ID comes first, for a foreign chip's sake, though a register write rules it out.
        assert!(
            sim.breaches().all(|breach| frames[0][0] == 0x3D && matches!(breach, Breach::Busy { .. })),
            "{frames:02X?}"
        );
    }
}

#[test]
fn a_write_that_protection_blocks_is_an_error() {
    for model in D_AND_E {
        let sim = chip(model);
        let mut chip = Chip::new(bus(&sim), At45db161);
        let sectors = SectorSet::EMPTY.with(Sector::ZeroA);
        chip.set_protected_sectors(&sectors).unwrap();
        chip.erase(0, 528).unwrap();

        chip.set_protection_enabled(true).unwrap();
        assert_eq!(chip.write(0, &[0; 528]), Err(Error::Protected));
        assert_eq!(chip.erase(0, 528), Err(Error::Protected));
        assert_eq!(chip.run(Operation::EraseChip), Err(Error::Protected));
        chip.write(8 * 528, &[0; 528]).unwrap();
        chip.set_protection_enabled(false).unwrap();

        chip.set_write_protect(&mut sim.wp_pin(), true).unwrap();
        assert_eq!(chip.write(0, &[0; 528]), Err(Error::Protected));
        assert_eq!(chip.set_protection_enabled(false), Err(Error::Protected));
        assert_eq!(chip.set_protected_sectors(&SectorSet::EMPTY), Err(Error::Protected));
        chip.set_write_protect(&mut sim.wp_pin(), false).unwrap();
        chip.write(0, &[0; 528]).unwrap();

        chip.lock_down(Sector::Number(3), FOR_EVER()).unwrap();
        assert_eq!(chip.locked_sectors(), Ok(SectorSet::EMPTY.with(Sector::Number(3))));
        assert_eq!(chip.run(Operation::EraseSector(Sector::Number(3))), Err(Error::Protected));
        sim.assert_clean();
    }
}

#[test]
fn one_time_settings_take_once() {
    let sim = chip(Model::At45db161e);
    let mut chip = Chip::new(bus(&sim), At45db161);
    chip.freeze_lockdown(FOR_EVER()).unwrap();
    assert_eq!(chip.lock_down(Sector::ZeroA, FOR_EVER()), Err(Error::Protected));
    chip.program_security_register(&[1; 64], FOR_EVER()).unwrap();
    assert_eq!(chip.program_security_register(&[0; 64], FOR_EVER()), Err(Error::Protected));
    assert_eq!(chip.security_register().unwrap()[..], [[1; 64], chip.unique_id().unwrap()].concat());
}

#[test]
fn the_page_size_changes_at_once_on_an_e_part_and_at_the_next_power_up_on_a_d_part() {
    let sim = chip(Model::At45db161e);
    let mut any = Chip::new(bus(&sim), Any);
    for (binary, size) in [(true, 512), (false, 528)] {
        any.set_binary_pages(binary).unwrap();
        assert_eq!((any.page_size(), sim.page_size()), (size, size as usize));
    }
    let sim = chip(Model::At45db161d);
    Chip::new(bus(&sim), Any).set_binary_pages_permanently(FOR_EVER()).unwrap();
    assert_eq!(sim.page_size(), 528);
    sim.power_cycle();
    Chip::new(bus(&sim), At45db161Binary).identify().unwrap();
}

#[test]
fn a_suspend_allows_what_table_6_4_allows() {
    use Buffer::{One, Two};
    let (sim, forbidden) = (chip(Model::At45db161e), Err(Error::Suspended));
    sim.poke(0, &[0; 8]);
    let mut chip = Chip::new(bus(&sim), At45db161);
    assert_eq!(chip.suspend(), Ok(false));
    chip.start(Operation::EraseBlock(Block(0))).unwrap();
    assert_eq!(chip.suspend(), Ok(true));
    assert!(chip.status().unwrap().erase_suspended());

    assert_eq!(chip.read(100 * 528, &mut [0]), forbidden);
    assert_eq!(chip.run(Operation::Program(One, Page(100))), forbidden);
    assert_eq!(chip.run(Operation::ErasePage(Page(300))), forbidden);
    assert_eq!(chip.run(Operation::EraseAndProgram(One, Page(300))), forbidden);
    assert_eq!(chip.set_protection_enabled(true), forbidden);
    chip.write_buffer(Two, 0, &[7; 528]).unwrap();
    chip.start(Operation::Program(Two, Page(300))).unwrap();

    assert_eq!(chip.suspend(), Ok(true));
    assert_eq!(chip.status().unwrap().program_suspended(), Some(Two));
    assert_eq!(chip.write_buffer(Two, 0, &[0]), forbidden);
    assert_eq!(chip.run(Operation::Transfer(Two, Page(600))), forbidden);
    assert_eq!(chip.run(Operation::Program(One, Page(600))), forbidden);
    chip.run(Operation::Transfer(One, Page(600))).unwrap();
    chip.read(600 * 528, &mut [0]).unwrap();

    chip.resume().unwrap();
    chip.resume().unwrap();
    while !chip.poll().unwrap() {
        sim.advance(Duration::from_millis(1));
    }
    let image = sim.image();
    assert_eq!((image[0], image[300 * 528]), (0xFF, 7));
    sim.assert_clean();
}

#[test]
fn both_resets_end_an_operation_early() {
    let sim = chip(Model::At45db161e);
    let mut chip = Chip::new(bus(&sim), At45db161);
    chip.start(Operation::EraseChip).unwrap();
    chip.reset().unwrap();
    chip.start(Operation::EraseChip).unwrap();
    chip.reset_with_pin(&mut sim.reset_pin()).unwrap();
    assert!(chip.poll().unwrap() && sim.now() < Duration::from_millis(20));
    sim.assert_clean();
}

#[test]
fn the_ready_pin_keeps_the_bus_quiet() {
    let sim = chip(Model::At45db161d);
    let mut chip = Chip::new(bus(&sim).with_ready_pin(sim.ready_pin()), At45db161);
    chip.identify().unwrap();
    let frames = sim.stats().frames;
    chip.run(Operation::EraseBlock(Block(1))).unwrap();
    assert_eq!(sim.stats().frames - frames, 3);
}

#[test]
fn a_failing_page_is_an_error_on_both_generations() {
    for model in D_AND_E {
        let sim = chip(model);
        sim.fail_programs(1);
        sim.fail_erases(2);
        let mut chip = Chip::new(bus(&sim), At45db161);
        assert_eq!(chip.write(0, &noise(1, 2 * 528)), Err(Error::WriteFailed));
        assert_eq!(chip.erase(0, 4224), Err(Error::WriteFailed));
    }
}

/// With binary pages, protection on and a compare that failed, the status of a 64-Mbit part is all ones.
#[test]
fn a_torn_first_page_does_not_make_a_64_mbit_part_look_absent() {
    use dataflash_core::{Buffer, Chip, Operation, Page, geometry::Any};
    use dataflash_sim::{Cut, Tear};

    for model in [Model::At45db641e, Model::At45db642d] {
        let sim = Sim::new(dataflash_sim::Config::new(model).binary_pages(true));
        let boot = || Chip::new(dataflash_tests::bus(&sim), Any);
        sim.poke(0, &[0; 200]);
        sim.cut_power(Cut::InOperation(0), Tear::Unstable);
        boot().run(Operation::ErasePage(Page(0))).unwrap_err();
        sim.power_on();
        for _ in 0..10 {
            let mut chip = boot();
            chip.set_protection_enabled(true).and_then(|()| chip.write_buffer(Buffer::One, 0, &[1])).unwrap();
            assert_eq!(chip.compare(Buffer::One, Page(9)), Ok(false));
        }
    }
}

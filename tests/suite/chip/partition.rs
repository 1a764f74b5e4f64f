//! Sectors outside the volume, with power-of-two sizes.

use dataflash_core::geometry::{Any, At45db041, At45db161, At45db161Binary};
use dataflash_core::{Chip, Config, Error, Partition, PartitionWriter, asynch};
use dataflash_sim::{Breach, Cut, Model, Restart, Sim, Tear};
use dataflash_tests::{D_AND_E, SimBus, SlowTick, bus, chip, flash, mounted, noise};
use embedded_storage::nor_flash::{NorFlash, ReadNorFlash};

#[test]
fn sizes_are_powers_of_two_and_the_rest_of_each_page_stays_blank() {
    type On<G> = Partition<Chip<SimBus<'static>, G>>;
    assert_eq!([On::<At45db161>::WRITE_SIZE, On::<At45db161>::ERASE_SIZE], [512, 4096]);
    assert_eq!([On::<At45db161Binary>::WRITE_SIZE, On::<At45db161Binary>::ERASE_SIZE], [512, 4096]);
    assert_eq!([On::<At45db041>::WRITE_SIZE, On::<At45db041>::ERASE_SIZE], [256, 2048]);

    let (sim, data, mut found) = (chip(Model::At45db161d), noise(1, 8192), [0; 3000]);
    let mut slot = Partition::new(Chip::new(bus(&sim), At45db161), 2..4);
    assert_eq!(slot.capacity(), 256 << 10);
    slot.erase(4096, 12288).unwrap();
    slot.write(4096, &data).unwrap();
    slot.read(5000, &mut found).unwrap();
    assert_eq!(found, data[904..3904]);
    let mut expected = vec![0xFF; sim.capacity()];
    for (page, bytes) in (2 * 256 + 8..).zip(data.chunks(512)) {
        expected[page * 528..][..512].copy_from_slice(bytes);
    }
    assert!(sim.image() == expected);

    assert_eq!(slot.write(256, &data[..512]), Err(Error::NotAligned { unit: 512 }));
    assert_eq!(slot.erase(0, 512), Err(Error::NotAligned { unit: 4096 }));
    assert_eq!(slot.write(256 << 10, &data[..512]), Err(Error::OutOfBounds));
    assert_eq!(Partition::new(slot.host(), 15..17).erase(0, 4096), Err(Error::OutOfBounds));
    sim.assert_clean();
}

#[test]
fn it_cannot_reach_a_volume_that_is_configured_or_that_the_chip_holds() {
    let sim = chip(Model::At45db161e);
    mounted(&sim, Config::new().sectors(2..16)).write(0, &[1; 528]).unwrap();
    let image = sim.image();
    for config in [Config::new(), Config::new().sectors(2..16), Config::new().sectors(4..16)] {
        let mut slot = Partition::new(flash(&sim, config), 0..3);
        assert_eq!([slot.erase(0, 4096), slot.write(0, &[0; 512])], [Err(Error::InsideVolume); 2]);
    }
    assert!(sim.image() == image);

    // A lost journal must not stand in the way of an update.
    sim.poke(4000 * 528, &noise(1, 96 * 528));
    let mut slot = Partition::new(flash(&sim, Config::new().sectors(2..16)), 0..2);
    assert_eq!((slot.host().mount(), slot.write(0, &[0; 512])), (Err(Error::JournalDamaged), Ok(())));
}

#[test]
fn it_shares_the_chip_and_its_sleep_with_an_async_storage() {
    embassy_futures::block_on(async {
        let (sim, data, mut found) = (chip(Model::At45db161e), noise(1, 4096), [0; 4096]);
        let flash = asynch::DataFlash::with_config(bus(&sim), At45db161, Config::new().sectors(2..16));
        let layout = dataflash_storage::Layout::new().kv_blocks(4);
        let mut slot =
            asynch::Partition::new(dataflash_storage::asynch::Storage::<_, _>::new(flash, layout), 0..2);
        embedded_storage_async::nor_flash::NorFlash::erase(&mut slot, 0, 4096).await.unwrap();
        for (offset, piece) in (0..).step_by(512).zip(data.chunks(512)) {
            slot.host().flash().sleep().await.unwrap();
            slot.write(offset, piece).await.unwrap();
            slot.host().kv().set("done", &offset).await.unwrap();
        }
        slot.read(0, &mut found).await.unwrap();
        assert_eq!((&found[..], slot.host().kv().get("done").await), (&data[..], Ok(Some(3584u32))));
        sim.assert_clean();
    });
}

#[test]
fn a_page_that_a_cut_tore_is_erased_before_it_is_written() {
    let (sim, data) = (chip(Model::At45db161d), noise(1, 512));
    let mut slot = Partition::new(Chip::new(bus(&sim), Any), 0..1);
    slot.erase(0, 4096).unwrap();
    sim.cut_power(Cut::InOperation(0), Tear::Blank);
    assert!(slot.write(0, &data).is_err());
    sim.power_on();
    slot.write(0, &data).unwrap();
    Partition::new(slot.host(), 0..1).write(0, &data).unwrap();
    sim.assert_clean();

    sim.fail_programs(1);
    assert_eq!(slot.write(512, &data), Err(Error::WriteFailed));
}

#[test]
fn a_restart_or_a_misread_bit_at_any_frame_never_passes_for_success() {
    let strikes: [fn(&Sim<'_>, u64); 3] = [
        |sim, frame| sim.restart(frame, Restart::Reset),
        |sim, frame| sim.restart(frame, Restart::Supply(Tear::ALL[frame as usize % 4])),
        |sim, frame| sim.misread_bit(frame, 6 + frame as u32 % 2),
    ];
    for (model, strike) in D_AND_E.into_iter().flat_map(|model| strikes.map(|strike| (model, strike))) {
        let (base, data) = (chip(model), noise(1, 1024));
        base.poke(0, &noise(2, 4224));
        for frame in 0.. {
            let (sim, mut found) = (base.fork(), [0; 4096]);
            let mut slot = Partition::new(
                Chip::new(dataflash_core::Spi::new(sim.spi(), SlowTick(sim.delay())), Any),
                0..1,
            );
            strike(&sim, frame);
            if slot
                .erase(0, 4096)
                .and_then(|()| slot.write(0, &data))
                .and_then(|()| slot.read(0, &mut found))
                .is_ok()
            {
                assert!(found.starts_with(&data) && found[1024..] == [0xFF; 3072], "frame {frame}");
                assert!(
                    !sim.breaches().any(|breach| matches!(breach, Breach::NotErased { .. })),
                    "frame {frame}"
                );
            }
            if sim.stats().frames < frame {
                break;
            }
        }
    }
}

#[test]
fn a_lost_frame_is_not_taken_for_the_status_of_a_642d() {
    for (binary, frame) in
        [false, true].into_iter().flat_map(|binary| (0..40).map(move |frame| (binary, frame)))
    {
        let sim = Sim::new(dataflash_sim::Config::new(Model::At45db642d).binary_pages(binary));
        let (data, mut found) = (noise(1, 1024), [0; 1024]);
        let mut slot = Partition::new(Chip::new(bus(&sim), Any), 0..1);
        sim.drop_frame(frame);
        slot.write(16 * 1024, &data).and_then(|()| slot.read(16 * 1024, &mut found)).unwrap();
        assert_eq!(found[..], data, "frame {frame}");
        sim.peek(8 * sim.page_size(), &mut found);
        assert_eq!(found, [0xFF; 1024], "frame {frame}");
    }
}

#[test]
fn a_writer_takes_pieces_of_any_size_and_goes_on_after_an_error() {
    for (model, len) in [(Model::At45db041d, 10_001), (Model::At45db161e, 128 << 10)] {
        let (sim, data, mut rng) = (chip(model), noise(1, len), fastrand::Rng::with_seed(1));
        sim.poke(0, &noise(2, 256 * sim.page_size()));
        let mut writer = PartitionWriter::new(Partition::new(Chip::new(bus(&sim), Any), 0..1));
        let mut errors = 0;
        while let rest @ [_, ..] = &data[writer.position() as usize..] {
            sim.fail_frame(rng.u64(..4_000));
            errors += u32::from(writer.write(&rest[..rest.len().min(rng.usize(..1_500))]).is_err());
        }
        sim.cancel_faults();
        assert_eq!(writer.write(&[0; 60_000]), Err(Error::OutOfBounds));
        writer.finish().unwrap();
        let mut found = vec![0; len.next_multiple_of(256)];
        writer.release().read(0, &mut found).unwrap();
        assert!(found[..len] == data && found[len..].iter().all(|&byte| byte == 0xFF));
        assert!(errors > 0 || len < 20_000);
    }
}

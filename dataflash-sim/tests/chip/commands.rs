//! Identification, reads, programs, erases and their times.

use crate::host::*;
use dataflash_sim::{Breach, Config, Model, Sim, Timing};

fn patterned(config: Config) -> (Sim<'static>, Vec<u8>) {
    let sim = Sim::new(config);
    let image: Vec<u8> = (0..sim.capacity()).map(|i| (i % 251) as u8).collect();
    sim.load(&image).unwrap();
    (sim, image)
}

#[test]
fn answers_as_a_real_161e_did_on_a_logic_analyser() {
    let sim = e161();
    assert_eq!(sim.ask(&[0x9F], 5), [0x1F, 0x26, 0x00, 0x01, 0x00]);
    let text = b"twenty-three bytes long";
    sim.send(&[0x82, 0x04, 0x8C, 0x00], text);
    let status = sim.ask(&[0xD7], 17_002);
    assert!(status[..16_998].chunks(2).all(|pair| pair == [0x2C, 0x08]));
    assert_eq!(status[17_000..], [0xAC, 0x88]);
    assert_eq!(sim.ask(&[0x0B, 0x04, 0x8C, 0x00, 0], 23), text);
    assert_eq!(&sim.image()[291 * PAGE..][..23], text);
    sim.assert_clean();
}

#[test]
fn every_part_has_its_id_status_and_geometry() {
    let parts = [
        ("AT45DB011D", [0x22, 0, 0, 0xFF], [0x8C, 0x8C], 512, 264),
        ("AT45DB021E", [0x23, 0, 1, 0], [0x94, 0x88], 1024, 264),
        ("AT45DB041D", [0x24, 0, 0, 0xFF], [0x9C, 0x9C], 2048, 264),
        ("AT45DB041E", [0x24, 0, 1, 0], [0x9C, 0x88], 2048, 264),
        ("AT45DB081D", [0x25, 0, 0, 0xFF], [0xA4, 0xA4], 4096, 264),
        ("AT45DB081E", [0x25, 0, 1, 0], [0xA4, 0x88], 4096, 264),
        ("AT45DB161D", [0x26, 0, 0, 0xFF], [0xAC, 0xAC], 4096, 528),
        ("AT45DB161E", [0x26, 0, 1, 0], [0xAC, 0x88], 4096, 528),
        ("AT45DQ161", [0x26, 0, 1, 0], [0xAC, 0x88], 4096, 528),
        ("AT45DB321D", [0x27, 1, 0, 0xFF], [0xB4, 0xB4], 8192, 528),
        ("AT45DB321E", [0x27, 1, 1, 0], [0xB4, 0x88], 8192, 528),
        ("AT45DB641E", [0x28, 0, 1, 0], [0xBC, 0x88], 32768, 264),
        ("AT45DB642D", [0x28, 0, 0, 0xFF], [0xBC, 0xBC], 8192, 1056),
    ];
    assert_eq!(parts.len(), Model::ALL.len());
    for (&model, (name, id, status, pages, size)) in Model::ALL.iter().zip(parts) {
        let sim = chip(model);
        assert_eq!((model.name(), sim.pages(), sim.page_size()), (name, pages, size));
        assert_eq!(sim.ask(&[0x9F], 5)[1..], id, "{name}");
        assert_eq!(sim.status(), status, "{name}");
    }
}

#[test]
fn the_page_number_sits_above_the_byte_bits() {
    for (model, binary, address) in [
        (Model::At45db041d, false, [0x00, 0x06, 0x05]),
        (Model::At45db041d, true, [0x00, 0x03, 0x05]),
        (Model::At45db161e, false, [0x00, 0x0C, 0x05]),
        (Model::At45db161e, true, [0x00, 0x06, 0x05]),
        (Model::At45db642d, false, [0x00, 0x18, 0x05]),
        (Model::At45db642d, true, [0x00, 0x0C, 0x05]),
    ] {
        let sim = Sim::new(Config::new(model).binary_pages(binary));
        sim.run(&[&[0x82][..], &address].concat(), b"here");
        assert_eq!(&sim.image()[3 * sim.page_size() + 5..][..4], b"here");
        assert_eq!(sim.status()[0] & 1, u8::from(binary));
    }
}

#[test]
fn array_reads_wrap_at_the_chip_end_and_page_reads_at_the_page_end() {
    let (sim, image) = patterned(Config::new(Model::At45db161e));
    let read = |opcode, dummies| sim.ask(&[&at(opcode, 4095, 526)[..], &vec![0; dummies]].concat(), 4);
    let tail = &image[image.len() - 2..];
    for (opcode, dummies) in [(0x01, 0), (0x03, 0), (0x0B, 1), (0x1B, 2), (0xE8, 4), (0x68, 4)] {
        assert_eq!(read(opcode, dummies), [tail, &image[..2]].concat());
    }
    for opcode in [0xD2, 0x52] {
        assert_eq!(read(opcode, 4), [tail, &image[4095 * PAGE..][..2]].concat());
    }
    sim.assert_clean();
}

#[test]
fn the_buffers_are_separate_and_wrap() {
    let sim = e161();
    sim.send(&at(0x84, 0, 527), b"ab");
    sim.send(&at(0x87, 0, 527), b"cd");
    assert_eq!(sim.ask(&at(0xD1, 0, 527), 2), b"ab");
    assert_eq!(sim.ask(&at(0xD3, 0, 0), 1), b"d");
    for (opcode, byte) in [(0xD4, b"b"), (0x54, b"b"), (0xD6, b"d"), (0x56, b"d")] {
        assert_eq!(sim.ask(&[opcode, 0, 0, 0, 0], 1), byte);
    }
}

#[test]
fn a_page_is_copied_and_compared_through_either_buffer() {
    for [transfer, program, erase_program, compare] in [[0x53, 0x88, 0x83, 0x60], [0x55, 0x89, 0x86, 0x61]] {
        let sim = e161();
        sim.poke(PAGE, &[0x5A; PAGE]);
        sim.poke(3 * PAGE, &[0; PAGE]);
        for (opcode, page) in [(transfer, 1), (program, 2), (erase_program, 3)] {
            sim.run(&at(opcode, page, 0), &[]);
        }
        for (page, mismatch) in [(2, 0), (4, 0x40), (3, 0)] {
            sim.run(&at(compare, page, 0), &[]);
            assert_eq!(sim.status()[0] & 0x40, mismatch);
        }
        assert_eq!(sim.read_page(3), [0x5A; PAGE]);
        sim.assert_clean();
    }
}

#[test]
fn byte_program_and_read_modify_write_change_only_their_bytes() {
    let sim = e161();
    let mut expected = BLANK;
    sim.run(&at(0x02, 7, 527), &[1, 2]);
    sim.run(&at(0x59, 7, 0), &[0xF0, 3]);
    sim.run(&at(0x58, 7, 0), &[]);
    (expected[527], expected[0], expected[1]) = (1, 0xF0, 3);
    assert_eq!(sim.read_page(7), expected);
    let stats = sim.stats();
    assert_eq!((stats.erases, stats.programs, stats.operations), (2, 3, 3));
    sim.assert_clean();
}

#[test]
fn each_erase_covers_exactly_its_pages() {
    for (command, pages) in [
        (at(0x81, 300, 0), 300..301),
        (at(0x50, 300, 0), 296..304),
        (at(0x7C, 3, 0), 0..8),
        (at(0x7C, 8, 0), 8..256),
        (at(0x7C, 300, 0), 256..512),
        ([0xC7, 0x94, 0x80, 0x9A], 0..4096),
    ] {
        let (sim, mut image) = patterned(Config::new(Model::At45db161e));
        sim.run(&command, &[]);
        image[pages.start * PAGE..pages.end * PAGE].fill(0xFF);
        assert!(sim.image() == image, "{command:02X?}");
        assert_eq!(sim.stats().erases, pages.len() as u64);
    }
}

#[test]
fn busy_times_follow_the_datasheet() {
    use {Model::*, Timing::*};
    for (model, timing, opcode, data, micros) in [
        (At45db161e, Typical, 0x83, 0, 17_000),
        (At45db161e, Maximum, 0x83, 0, 25_000),
        (At45db161e, Typical, 0x88, 0, 3_000),
        (At45db161e, Typical, 0x02, 10, 80),
        (At45db161e, Typical, 0x02, 528, 3_000),
        (At45db161e, Typical, 0x81, 0, 12_000),
        (At45db161e, Typical, 0x50, 0, 45_000),
        (At45dq161, Maximum, 0x7C, 0, 3_500_000),
        (At45dq161, Typical, 0x60, 0, 220),
        (At45db161d, Typical, 0x53, 0, 200),
        (At45db161d, Maximum, 0x53, 0, 400),
    ] {
        let sim = Sim::new(Config::new(model).timing(timing));
        sim.send(&at(opcode, 0, 0), &vec![0; data]);
        sim.advance(us(micros - 2));
        let status = sim.status();
        assert_eq!([status[0] >> 7, status[1] >> 7], [0, 1], "{model:?} {opcode:02X}");
    }
}

#[test]
fn a_program_can_be_suspended_inside_a_suspended_erase() {
    let sim = e161();
    sim.poke(0, b"old");
    sim.send(&at(0x50, 0, 0), &[]);
    sim.advance(us(40_000));
    sim.run(&[0xB0], &[]);
    assert_eq!(sim.status(), [0xAC, 0x89]);
    sim.send(&at(0x87, 0, 0), &[7; PAGE]);
    sim.send(&at(0x89, 256, 0), &[]);
    sim.run(&[0xB0], &[]);
    assert_eq!(sim.status(), [0xAC, 0x8D]);
    sim.run(&[0xD0], &[]);
    assert_eq!((sim.status()[1], sim.read_page(256)), (0x89, vec![7; PAGE]));
    let rest = sim.run(&[0xD0], &[]);
    assert!((us(4_990)..us(5_010)).contains(&rest), "{rest:?}");
    assert_eq!(sim.read_page(0), BLANK);
    sim.assert_clean();
}

#[test]
fn wide_transfers_need_their_lanes_and_take_less_time() {
    let (sim, image) = patterned(Config::new(Model::At45dq161));
    let mut data = [0; 4000];
    sim.spi().read_wide(&[0x6B, 0, 0, 0, 0], 4, &mut data).unwrap();
    sim.ask(&[0x3B, 0, 0, 0, 0], 1);
    assert_eq!(
        sim.verdict(),
        [Breach::QuadDisabled { opcode: 0x6B }, Breach::WrongLanes { opcode: 0x3B, lanes: 1 }]
    );
    assert_eq!(sim.ask(&[0x3F], 1), [0x08]);
    sim.run(&[0x3D, 0x2A, 0x81, 0x66], &[]);
    assert_eq!(sim.ask(&[0x3F], 2), [0x88; 2]);
    for (read, write, lanes, micros) in [(0x3B, 0x27, 2, 2005), (0x6B, 0x47, 4, 1005)] {
        let start = sim.now();
        sim.spi().read_wide(&[read, 0, 0, 0, 0], lanes, &mut data).unwrap();
        assert_eq!(sim.now() - start, us(micros));
        assert_eq!(data, image[..4000]);
        sim.spi().write_wide(&[write, 0, 0, 0], lanes, &[lanes; 3]).unwrap();
        assert_eq!(sim.ask(&[0xD3, 0, 0, 0], 3), [lanes; 3]);
    }
    sim.assert_clean();
}

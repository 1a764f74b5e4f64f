//! Ten thousand seeded mutations of valid images, each through the real binary.

use std::ops::Range;
use std::process::Stdio;

use fastrand::Rng;

use crate::support::firmware;
use crate::support::{BLOCK, Scratch, reseal, sample};

const LINES: [&str; 12] = [
    "check m.img",
    "check m.img --json",
    "list m.img",
    "info m.img",
    "cat m.img big.bin",
    "extract m.img out",
    "convert m.img c.img --chip at45db011d",
    "wear m.img --svg w.svg",
    "put m.img in/sub/deep/page.bin void/new",
    "rm m.img sub/deep/page.bin",
    "kv set m.img serial new",
    "log read m.img",
];

/// Returns whether CRCs were repaired, which takes the change past the first line of defence.
fn mutate(rng: &mut Rng, image: &mut Vec<u8>, block_size: usize, written: &[usize]) -> bool {
    let repair = rng.bool();
    for _ in 0..rng.usize(1..4) {
        // Headers, tags and pointers are near the start of a page.
        let page = written[rng.usize(..written.len())];
        let reach = if rng.bool() { 64 } else { block_size / 8 - 4 };
        let (at, block) = (page + rng.usize(..reach), page / block_size * block_size);
        let other = rng.usize(..image.len() / block_size);
        match rng.u8(..12) {
            0..4 => image[at] ^= 1 << rng.u8(..8),
            4 | 5 => image[at] = rng.u8(..),
            6 | 7 => {
                let word = [0, 1, other as u32, 0x7FFF_FFFF, u32::MAX][rng.usize(..5)];
                image[at..at + 4].copy_from_slice(&word.to_le_bytes());
            }
            8 => rng.fill(&mut image[at..page + block_size / 8]),
            9 => image[page..page + block_size / 8].fill(if rng.bool() { 0 } else { 0xFF }),
            10 => image[block..block + block_size].fill(0xFF),
            _ => image.copy_within(block..block + block_size, other * block_size),
        }
        if repair {
            let sealed = match image[page..page + 3] {
                [b'D', b'F', b'J'] => 252,
                [b'D', b'F', b'K' | b'L'] => 30,
                _ => 0,
            };
            if sealed > 0 {
                let crc = crc32fast::hash(&image[page..page + sealed]);
                image[page + sealed..][..4].copy_from_slice(&crc.to_le_bytes());
            } else {
                reseal(&mut image[block..block + block_size]);
            }
        }
    }
    if rng.u8(..20) == 0 {
        image.truncate(rng.usize(..image.len()));
    }
    repair
}

fn survive(seeds: Range<u64>) {
    let dir = firmware::used_dump();
    dir.ok("convert used.bin plain.img");
    dir.littlefs_python("create in foreign.img --block-size 512 --block-count 64");
    let bases =
        [("plain.img", BLOCK), ("used.bin", BLOCK), ("foreign.img", 512)].map(|(name, block_size)| {
            let image = dir.read(name);
            // Stale file data fills most of a used chip, and is of no interest.
            let is_noise = |page: &[u8]| page.iter().filter(|&&byte| byte == 0 || byte == 0xFF).count() < 8;
            let pages = image.chunks(block_size / 8).zip((0..).step_by(block_size / 8));
            let written = pages
                .filter(|(page, at)| page[..8] != [0xFF; 8] && (at % block_size == 0 || !is_noise(page)));
            let written: Vec<_> = written.map(|(_, at)| at).collect();
            (image, block_size, written)
        });
    let mut outcomes = [0; 2];
    for seed in seeds.clone() {
        let mut rng = Rng::with_seed(seed);
        let (base, block_size, written) = &bases[[0, 0, 1, 1, 2][rng.usize(..5)]];
        let (mut image, line) = (base.clone(), LINES[rng.usize(..LINES.len())]);
        let repaired = mutate(&mut rng, &mut image, *block_size, written);
        let _ = std::fs::remove_file(dir.path("m.img"));
        dir.write("m.img", &image);

        let output = run_limited(&dir, line);
        let errors = String::from_utf8_lossy(&output.stderr);
        match output.status.code() {
            Some(0) => outcomes[0] += 1,
            Some(1) if errors.contains("error: ") => outcomes[1] += 1,
            _ => panic!("seed {seed}: `{line}` ended with {}: {errors}", output.status),
        }
        if !output.status.success() {
            assert!(dir.read("m.img") == image, "seed {seed}: `{line}` failed and wrote");
        } else if line.starts_with("cat") && *block_size == BLOCK && !repaired {
            assert!(Some(output.stdout) == sample()["big.bin"], "seed {seed}: wrong content passed");
        }
    }
    assert!(outcomes.iter().all(|&count| count > seeds.clone().count() / 5), "{outcomes:?}");
}

/// A hang ends at a limit of CPU time, and so shows its seed.
fn run_limited(dir: &Scratch, line: &str) -> std::process::Output {
    let child = dir.command(line).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    #[cfg(target_os = "linux")]
    {
        use rustix::process::{Pid, Resource, Rlimit, prlimit};
        let _ = prlimit(
            Some(Pid::from_child(&child)),
            Resource::Cpu,
            Rlimit { current: Some(5), maximum: Some(5) },
        );
    }
    child.wait_with_output().unwrap()
}

#[test]
fn the_first_5000_mutations_end_in_a_result_or_a_clean_error() {
    survive(0..5000);
}

#[test]
fn the_second_5000_mutations_end_in_a_result_or_a_clean_error() {
    survive(5000..10_000);
}

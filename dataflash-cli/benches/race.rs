//! Races `create` and `extract` against littlefs-python's command line on a full 16-Mbit image.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

const ROUNDS: usize = 11;
/// A name, the folders, the files in each, and the bytes in a file.
const LOADS: [(&str, usize, usize, usize); 5] = [
    ("1 file of 2 MB", 1, 1, 2_030_000),
    ("112 files of 16 kB", 8, 14, 16_000),
    ("400 files of 4 kB", 16, 25, 4000),
    ("1000 files of 200 B", 20, 50, 200),
    ("2000 in one folder", 1, 2000, 100),
];

fn main() -> Result<()> {
    let ours = Path::new(env!("CARGO_BIN_EXE_dataflash"));
    let theirs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/venv/bin/littlefs-python");
    ensure!(theirs.exists(), "littlefs-python is missing; run `make test`");
    println!("Median wall time of {ROUNDS} runs, in ms: dataflash / littlefs-python");
    println!("{:20} {:>5} {:>15} {:>15}", "content", "full", "create", "extract");
    for (name, folders, files, len) in LOADS {
        let scratch = tempfile::tempdir()?;
        let (dir, mut rng) = (scratch.path(), fastrand::Rng::with_seed(1));
        let paths: Vec<_> = (0..folders * files).map(|n| format!("dir{}/file{n}.bin", n % folders)).collect();
        for path in &paths {
            fs::create_dir_all(dir.join("in").join(path).with_file_name(""))?;
            fs::write(dir.join("in").join(path), (0..len).map(|_| rng.u8(..)).collect::<Vec<_>>())?;
        }
        let entrants = [
            (ours, "create in a.img --chip at45db161e"),
            (&theirs, "create in b.img --block-size 4224 --block-count 488"),
            (ours, "extract a.img a"),
            (&theirs, "extract b.img b --block-size 4224"),
        ];
        let mut times = [const { Vec::new() }; 4];
        for _ in 0..ROUNDS {
            for ((program, line), times) in entrants.iter().zip(&mut times) {
                times.push(time(Command::new(program).args(line.split(' ')).current_dir(dir))?);
            }
            for out in ["a", "b"] {
                for path in &paths {
                    ensure!(
                        fs::read(dir.join(out).join(path))? == fs::read(dir.join("in").join(path))?,
                        "{path} differs"
                    );
                }
                fs::remove_dir_all(dir.join(out))?;
            }
        }
        let info = Command::new(ours).args(["info", "a.img", "--json"]).current_dir(dir).output()?;
        let free = serde_json::from_slice::<serde_json::Value>(&info.stdout)?["files"]["free_bytes"].as_f64();
        let full = 100.0 - free.unwrap_or(f64::NAN) / (4.88 * 4224.0);
        let [a, b, c, d] = times.map(|mut times| {
            times.sort();
            times[ROUNDS / 2].as_secs_f64() * 1000.0
        });
        println!("{name:20} {full:4.0}% {a:7.0} / {b:5.0} {c:7.0} / {d:5.0}");
    }
    Ok(())
}

fn time(command: &mut Command) -> Result<Duration> {
    let start = Instant::now();
    ensure!(command.stdout(Stdio::null()).status()?.success(), "{command:?} failed");
    Ok(start.elapsed())
}

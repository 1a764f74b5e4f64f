//! Boots an image from `dataflash create` on a simulated AT45DB161E, fills the chip with static
//! data, and rewrites one small file through reboots and power cuts. It does that with our files, with
//! littlefs2 on our driver and with littlefs2 on the bare chip, and compares what is left.

mod stacks;

use std::io::{IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;

use dataflash_core::Part;
use dataflash_sim::{Config, Cut, Model, Sim, Tear};

use stacks::{Boot, Files};

const REWRITES: u32 = 60_000;
const BOOTS_PER_REDRAW: u32 = 40;
const LIMIT: u32 = Part::AT45DB161E.rewrite_limit();

type Expected = Vec<(String, Vec<u8>)>;

struct Outcome {
    boots: u32,
    cuts: u32,
    oldest: u32,
    most_worn: u32,
    mean_wear: f64,
    breaches: u64,
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [image, folder] = &arguments[..] else {
        eprintln!("usage: dataflash-demo IMAGE FOLDER, where IMAGE was made from FOLDER");
        return ExitCode::from(2);
    };
    match compare(image, folder) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("\ndemo failed: {error}");
            ExitCode::FAILURE
        }
    }
}

fn compare(image: &str, folder: &str) -> Result<(), String> {
    let image = std::fs::read(image).map_err(|error| format!("{image}: {error}"))?;
    let mut files = Expected::new();
    collect(Path::new(folder), "", &mut files).map_err(|error| format!("{folder}: {error}"))?;

    println!("Simulated AT45DB161E, 88% static data, one 600-byte file rewritten {REWRITES} times");
    let names = ["Files", "littlefs2 on DataFlash", "bare littlefs2"];
    let ours = live(names[0], stacks::ours, &image, &files)?;
    let adapted = live(names[1], stacks::adapted, &image, &files)?;
    let bare = live(names[2], stacks::bare, &image, &files)?;

    let row = |label: &str, show: fn(&Outcome) -> String| {
        println!("{label:32}{:>7}{:>24}{:>16}", show(&ours), show(&adapted), show(&bare))
    };
    println!("\n{:32}{:>7}{:>24}{:>16}", "", names[0], names[1], names[2]);
    row("Boots", |run| run.boots.to_string());
    row("Power cuts", |run| run.cuts.to_string());
    row(&format!("Oldest page's age (limit {LIMIT})"), |run| run.oldest.to_string());
    row("Rewrite rule", |run| if run.oldest <= LIMIT { "kept" } else { "BROKEN" }.into());
    row("Datasheet breaches", |run| run.breaches.to_string());
    row("Erases of the most worn page", |run| run.most_worn.to_string());
    row("Mean erases of a page", |run| format!("{:.0}", run.mean_wear));
    println!("\nAll {} files read back whole. The simulator reports pages past the limit,", files.len() + 2);
    println!("but does not make them decay; a real chip may.");
    if ours.breaches + adapted.breaches == 0 {
        Ok(())
    } else {
        Err("the simulator reported a breach by our driver".into())
    }
}

fn collect(folder: &Path, prefix: &str, files: &mut Expected) -> std::io::Result<()> {
    for entry in std::fs::read_dir(folder)? {
        let entry = entry?;
        let name = format!("{prefix}/{}", entry.file_name().to_string_lossy());
        if entry.path().is_dir() {
            collect(&entry.path(), &name, files)?;
        } else {
            files.push((name, std::fs::read(entry.path())?));
        }
    }
    Ok(())
}

fn noise(seed: u32, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed.into()).fill(&mut bytes);
    bytes
}

fn holds(stack: &mut dyn Files, path: &str, expected: &[u8]) -> Result<bool, String> {
    let mut buffer = vec![0; expected.len() + 1];
    let len = stack.get(path, &mut buffer).map_err(|error| format!("{path}: {error}"))?;
    Ok(buffer[..len] == *expected)
}

fn progress(name: &str, version: u32, boots: u32, cuts: u32) -> String {
    format!("{name:23} {:3}%  {boots} boots, {cuts} power cuts", 100 * version / REWRITES)
}

fn live(name: &str, boot: Boot, image: &[u8], files: &Expected) -> Result<Outcome, String> {
    let sim = Sim::new(Config::new(Model::At45db161e));
    sim.load(image).map_err(|error| error.to_string())?;
    let archive = noise(0, 1_800_000);
    boot(&sim, &mut |stack| {
        stack.put("/archive.bin", &archive).and_then(|()| stack.put("/state.bin", &noise(0, 600)))
    })?;

    let (mut rng, mut version, mut boots, mut cuts) = (fastrand::Rng::with_seed(1), 0, 0, 0);
    // A file or a pipe would keep every redraw.
    let redraws = std::io::stdout().is_terminal();
    while version < REWRITES {
        boots += 1;
        let until = REWRITES.min(version + rng.u32(1..200));
        // A page that reads differently each time would wreck bare littlefs2 long before the end.
        let tear = [Tear::Blank, Tear::Finished, Tear::Partial][rng.usize(..3)];
        sim.cut_power(Cut::InOperation(rng.u64(..1_000)), tear);
        let result = boot(&sim, &mut |stack| {
            // The write that was cut may have happened or not, but nothing else.
            version += u32::from(holds(stack, "/state.bin", &noise(version + 1, 600))?);
            if !holds(stack, "/state.bin", &noise(version, 600))? {
                return Err("/state.bin is neither old nor new".into());
            }
            while version < until {
                stack.put("/state.bin", &noise(version + 1, 600))?;
                version += 1;
            }
            Ok(())
        });
        if sim.is_powered() {
            result.map_err(|error| format!("{name}: {error}"))?;
        } else {
            cuts += 1;
        }
        sim.power_on();
        if redraws && (boots % BOOTS_PER_REDRAW == 0 || version == REWRITES) {
            print!("\r{}", progress(name, version, boots, cuts));
            std::io::stdout().flush().map_err(|error| error.to_string())?;
        }
    }
    if redraws {
        println!();
    } else {
        println!("{}", progress(name, version, boots, cuts));
    }

    let written = [("/archive.bin".into(), archive), ("/state.bin".into(), noise(version, 600))];
    boot(&sim, &mut |stack| {
        files.iter().chain(&written).try_for_each(|(path, content)| match holds(stack, path, content)? {
            true => Ok(()),
            false => Err(format!("{name}: {path} has changed")),
        })
    })?;
    let mean_wear = sim.stats().erases as f64 / f64::from(sim.pages());
    Ok(Outcome {
        boots,
        cuts,
        oldest: sim.peak_age(),
        most_worn: sim.max_wear(),
        mean_wear,
        breaches: sim.breach_count(),
    })
}

//! `selftest`: a live chip is compared with the simulator, by running the same probes on both.

mod bench;
mod probes;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use dataflash_core::{Block, Buffer};

use self::bench::Finding;
use super::groups::DeviceArgs;
use crate::host::{interrupt, text};
use crate::image::marks;
use crate::image::volume::{self, Volume};
use crate::link::Link;
use crate::link::array::Array;
use crate::link::mirror::{Mirror, Trust};

/// The driver gives up on an operation after ten times its typical time, plus this margin.
const GRACE: Duration = Duration::from_millis(10);
const DIFFERS: &str = "DIFFERS";

pub fn run(device: &DeviceArgs) -> Result<()> {
    let mirror = device.connect()?;
    let (spec, block) = (mirror.spec, spare_block(&mirror)?);
    let simulator = Link::in_memory(spec.simulate(None)?);
    let has = |&buffer: &Buffer| simulator.chip().read_buffer(buffer, 0, &mut [0]).is_ok();
    let buffers: Vec<_> = [Buffer::One, Buffer::Two].into_iter().filter(has).collect();
    let expected = probes::run(&simulator, spec, &buffers, block);
    // Ctrl-C is deferred, because the probes must get as far as leaving the block blank.
    let found = interrupt::deferred(|| probes::run(&mirror.link, spec, &buffers, block));
    let contact = interrupt::deferred(|| mirror.check_contact());

    let place = block.map_or("no block".into(), |block| format!("block {}", block.0));
    let mut lines = vec![format!("{spec}, using {place}"), row("", "expected", "found", "")];
    let mut surprises = 0;
    for ((name, expected), (_, found)) in expected.iter().zip(&found) {
        let verdict = match (expected, found) {
            (_, Finding::NotSeen(_)) => "not seen".into(),
            (_, Finding::Failed(_)) if contact.is_err() => "not run".into(),
            (_, Finding::Failed(error)) => format!("{DIFFERS}: {error}"),
            (Finding::Time { took: typical, .. }, Finding::Time { busy_for, .. })
                if *busy_for <= *typical * 10 + GRACE =>
            {
                "ok".into()
            }
            (Finding::Fact(expected), Finding::Fact(found)) if expected == found => "ok".into(),
            _ => DIFFERS.to_owned(),
        };
        surprises += usize::from(verdict.starts_with(DIFFERS));
        lines.push(row(name, &expected.to_string(), &found.to_string(), &verdict));
    }
    text::lines(lines)?;
    contact.context("the test was cut short")?;
    if block.is_none() {
        text::remark(
            "note",
            "no blank block is known to lie outside a volume and be writable, so nothing was written; use a blank chip for the full test",
        );
    }
    ensure!(surprises == 0, "the chip differs from the simulator in {}", text::count(surprises, "point"));
    Ok(())
}

fn row(name: &str, expected: &str, found: &str, verdict: &str) -> String {
    format!("{name:52}{expected:>16}{found:>16}  {verdict}").trim_end().into()
}

/// A blank block outside any volume, and outside the protected sectors.
fn spare_block(mirror: &Mirror) -> Result<Option<Block>> {
    let (spec, array) = (mirror.spec, Array::Live(mirror.clone()));
    let taken = match Volume::find(&array, &[spec], None) {
        Ok(_) if volume::unfinished(&array, spec)?.is_some() => return Ok(None),
        Ok(volume) if volume.is_certain() => volume.sectors,
        // Firmware that uses `DataFlash` alone may have been given an image with no regions.
        Ok(volume) if marks::is_blank(&volume.read_block(0, spec.block_size(), Trust::Confirmed)?) => 0..0,
        _ => return Ok(None),
    };
    let guarded = mirror.guarded_sectors()?;
    for sector in
        spec.all_sectors().rev().filter(|sector| !taken.contains(sector) && !guarded.contains(sector))
    {
        let end = spec.bytes_of(&(sector..sector + 1)).end;
        if marks::is_blank(&array.read(end - spec.block_size()..end, Trust::Confirmed)?) {
            return Ok(Some(Block((end / spec.block_size() - 1) as u32)));
        }
    }
    Ok(None)
}

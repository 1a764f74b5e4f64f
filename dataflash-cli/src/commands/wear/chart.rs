//! Wear and age as an SVG: a bar for each block, grouped by sector.

use std::ops::Range;

use dataflash_core::BlockRole;

use crate::host::text;
use crate::image::volume::Volume;
use crate::values::Age;

const LEFT: f64 = 64.0;
const WIDTH: f64 = 800.0;
const HEIGHT: f64 = 140.0;
const TITLE_Y: f64 = 26.0;
const WEAR_TOP: f64 = 68.0;
const AGE_TOP: f64 = 272.0;
const CAPTION_Y: f64 = 448.0;
const LEGEND_WIDTH: f64 = 280.0;
const LEGEND_PITCH: f64 = 72.0;
const DATA: &str = "#3572b0";
const SPARE: &str = "#2a9d6f";
const JOURNAL: &str = "#e0a030";
const RETIRED: &str = "#c8322b";

/// A physical block, its value and its colour.
type Bar = (usize, u32, &'static str);

pub fn svg(name: &str, volume: &Volume, limit: u32) -> String {
    let (spec, health) = (volume.spec, volume.health);
    let sector_blocks = spec.sector_size() / spec.block_size();
    let blocks =
        usize::from(volume.sectors.start) * sector_blocks..usize::from(volume.sectors.end) * sector_blocks;
    let (mut wear, mut age) = (Vec::new(), Vec::new());
    for block in &volume.blocks {
        let at = block.block.0 as usize;
        match block.role {
            BlockRole::Data(_) => {
                wear.push((at, block.wear, DATA));
                age.push((at, Age(block.age).counted(), DATA));
            }
            // A retired block gets a bar of full height. It may have failed with little wear, and must still
            // be visible.
            BlockRole::Retired => wear.push((at, u32::MAX, RETIRED)),
            _ => wear.push((at, block.wear, SPARE)),
        }
    }
    wear.extend(
        (blocks.start + volume.blocks.len()..blocks.end).map(|at| (at, health.journal_wear, JOURNAL)),
    );

    let mut chart = Chart { out: String::new(), blocks, sector_blocks };
    let title = format!("{name}: {spec}, {}% of its rated life used", health.life_used_percent);
    chart.label(LEFT, TITLE_Y, r#"font-size="15" font-weight="bold""#, &title);
    let _ =
        chart.panel(WEAR_TOP, "Wear: erases of each block", health.max_wear.max(health.journal_wear), &wear);
    for (index, (role, colour)) in
        [("data", DATA), ("spare", SPARE), ("journal", JOURNAL), ("retired", RETIRED)].iter().enumerate()
    {
        let x = LEFT + WIDTH - LEGEND_WIDTH + LEGEND_PITCH * index as f64;
        chart.out += &format!("<rect x=\"{x}\" y=\"48\" width=\"10\" height=\"10\" fill=\"{colour}\"/>\n");
        chart.label(x + 14.0, 57.0, "", role);
    }
    let oldest = Age(health.oldest_age);
    let mut heading = String::from("Age: operations in the sector since each block was rewritten");
    if oldest.is_past_counting() {
        heading += &format!(" (the tallest bars are {oldest})");
    }
    let y = chart.panel(AGE_TOP, &heading, limit.max(oldest.counted()), &age)(limit);
    chart.out +=
        &format!("<path d=\"M{LEFT} {y:.1}h{WIDTH}\" stroke=\"{RETIRED}\" stroke-dasharray=\"6 3\"/>\n");
    chart.label(
        LEFT + WIDTH,
        y - 6.0,
        &format!(r#"text-anchor="end" fill="{RETIRED}""#),
        &format!("rewrite limit: {limit}"),
    );
    chart.label(LEFT + WIDTH / 2.0, CAPTION_Y, r#"text-anchor="middle""#, "sector");
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"888\" height=\"460\" viewBox=\"0 0 888 460\" \
         font-family=\"sans-serif\" font-size=\"12\" fill=\"#222\">\n\
         <rect width=\"888\" height=\"460\" fill=\"#fff\"/>\n{}</svg>\n",
        chart.out
    )
}

struct Chart {
    out: String,
    blocks: Range<usize>,
    sector_blocks: usize,
}

impl Chart {
    fn label(&mut self, x: f64, y: f64, style: &str, label: &str) {
        let label = text::clean(label).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        self.out += &format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {style}>{label}</text>\n");
    }

    /// Draws bars on an axis that reaches `most`, and returns that axis.
    fn panel(&mut self, top: f64, heading: &str, most: u32, bars: &[Bar]) -> impl Fn(u32) -> f64 + use<> {
        let step = tick_step(most);
        let full = u64::from(most.max(1)).next_multiple_of(step);
        let y = move |value: u64| top + HEIGHT * (1.0 - value.min(full) as f64 / full as f64);
        let (blocks, bottom) = (self.blocks.clone(), top + HEIGHT);
        let pitch = WIDTH / blocks.len() as f64;
        let x = |block: usize| LEFT + pitch * (block - blocks.start) as f64;
        self.label(LEFT, top - 11.0, r#"font-weight="bold""#, heading);

        let (sector_blocks, width) = (self.sector_blocks, pitch * self.sector_blocks as f64);
        for first in blocks.clone().step_by(sector_blocks) {
            let (sector, left) = (first / sector_blocks, x(first));
            if sector % 2 == 1 {
                self.out += &format!(
                    "<path d=\"M{left:.1} {top}h{width:.1}V{bottom}H{left:.1}\" fill=\"#eef0f3\"/>\n"
                );
            }
            if width > 20.0 || sector % 4 == 0 {
                self.label(left + width / 2.0, bottom + 16.0, r#"text-anchor="middle""#, &sector.to_string());
            }
        }
        for tick in (0..=full).step_by(step as usize) {
            self.out += &format!("<path d=\"M{LEFT} {:.1}h{WIDTH}\" stroke=\"#d0d4da\"/>\n", y(tick));
            self.label(LEFT - 6.0, y(tick) + 4.0, r#"text-anchor="end""#, &tick.to_string());
        }
        // One path for each colour keeps the file small, and shows no seams between bars.
        for colour in [DATA, SPARE, JOURNAL, RETIRED] {
            let outline: String = bars
                .iter()
                .filter(|bar| bar.2 == colour)
                .map(|&(block, value, _)| {
                    format!("M{:.2} {bottom}V{:.1}H{:.2}V{bottom}", x(block), y(value.into()), x(block + 1))
                })
                .collect();
            if !outline.is_empty() {
                self.out += &format!("<path d=\"{outline}\" fill=\"{colour}\"/>\n");
            }
        }
        move |value| y(value.into())
    }
}

/// The least of 1, 2, 5, 10, 20 … that reaches `most` in five steps.
fn tick_step(most: u32) -> u64 {
    let mut steps = (0..10).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
    steps.find(|step| step * 5 >= most.into()).unwrap_or(1)
}

#[cfg(test)]
mod tests {
    use dataflash_core::Part;

    use super::*;
    use crate::link::spec::Spec;

    #[test]
    fn an_age_past_counting_does_not_stretch_the_axis() {
        let spec = Spec::new(Part::AT45DB161E, None).unwrap();
        let mut volume = Volume::find(&spec.simulate(None).unwrap().image().into(), &[spec], None).unwrap();
        (volume.health.oldest_age, volume.blocks[0].age) = (u32::MAX, u32::MAX);
        let svg = svg("unit.bin", &volume, spec.part.rewrite_limit());
        assert!(svg.contains("over 65024") && svg.contains(">80000<"), "{svg}");
    }
}

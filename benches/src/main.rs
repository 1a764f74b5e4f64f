//! Prints the table behind `make bench`.

use dataflash_bench::files::{self, Stack};
use dataflash_bench::records::{self, Base, KEYS, KvTimes, VALUE};
use dataflash_bench::{Setup, boots, bulk, latency, rare_calls};
use dataflash_sim::Model;
use dataflash_tests::flash_model::workloads;
use dataflash_tests::{D_AND_E, part};

const LITTLEFS: &str = "littlefs2";
const SEQUENTIAL: &str = "sequential-storage";
const REWRITES: u32 = 50_000;

fn seconds(time: f64) -> String {
    let (value, unit) = if time >= 1.0 { (time, "s") } else { (time * 1e3, "ms") };
    let decimals = (3.0 - value.log10().floor()).clamp(0.0, 3.0) as usize;
    format!("{value:.decimals$} {unit}")
}

/// Less is better in every row.
struct Table(Setup);

impl Table {
    fn row(&self, job: &str, ours: f64, peers: &[(&str, f64)], limit: Option<f64>, show: fn(f64) -> String) {
        let best = peers.iter().min_by(|a, b| a.1.total_cmp(&b.1));
        let peer = best.map_or("none".into(), |(name, value)| format!("{} {name}", show(*value)));
        let lost = if best.is_some_and(|best| best.1 < ours) { " (we lose)" } else { "" };
        let limit =
            limit.map_or(String::new(), |limit| format!("{} ({:.1}%)", show(limit), 100.0 * limit / ours));
        let (name, mhz) = (&self.0.model.name()[6..], self.0.mhz);
        println!("| {name} | {mhz:3} | {job:42} | {:>10} | {:48} | {limit:>19} |", show(ours), peer + lost);
    }

    fn time(&self, job: &str, ours: f64, peers: &[(&str, f64)], limit: f64) {
        self.row(job, ours, peers, (limit > 0.0).then_some(limit), seconds);
    }

    fn bulk(&self) {
        let setup = self.0;
        let ((write, read), models) = (bulk::ours(setup, false), bulk::driver_models(setup));
        let limit = setup.write_limit(bulk::BYTES);
        self.time("Erase and write 1 MiB", write, &models, limit);
        self.time("The same after blocks have moved", bulk::ours(setup, true).0, &models, limit);
        self.time(
            "Read 1 MiB",
            read,
            &[("one command (model)", bulk::bare_read(setup))],
            setup.bus_time(bulk::BYTES),
        );
    }

    fn files(&self) {
        let setup = self.0;
        let [ours, large, bare, bare_large] =
            [Stack::Ours, Stack::OursLargeCache, Stack::Bare, Stack::BareLargeCache]
                .map(|stack| stack.large_file(setup));
        let limit = setup.write_limit(files::BYTES);
        self.time("Write a 1 MiB file", ours[0], &[(LITTLEFS, bare[0])], limit);
        self.time("Write a 1 MiB file, 8-page cache", large[0], &[(LITTLEFS, bare_large[0])], limit);
        self.time(
            "Read a 1 MiB file",
            ours[1],
            &[(LITTLEFS, bare[1]), (LITTLEFS, bare_large[1])],
            setup.bus_time(files::BYTES),
        );
        self.time("Mount the files", ours[2], &[(LITTLEFS, bare[2])], 0.0);
        let jobs = ["Write a 64 KiB file", "The same in 512-byte pieces, with 16 sets", "Copy it"];
        for (job, time) in jobs.into_iter().zip(files::pieces_and_copy(setup)) {
            self.time(job, time, &[], setup.write_limit(64 << 10));
        }
    }

    fn records(&self) {
        let setup = self.0;
        let (ours, append) = (records::our_kv(setup, 1), records::our_append(setup, 1));
        let [set, get, load, file_append] = Stack::Bare.as_records(setup);
        let mut stores = vec![(LITTLEFS, KvTimes { set, get, load, first_load: load })];
        let mut logs = vec![(LITTLEFS, file_append)];
        if setup.is_e() {
            stores.extend([
                (SEQUENTIAL, records::sequential_kv(setup, Base::Bare)),
                ("ekv", records::ekv_kv(setup)),
            ]);
            logs.push((SEQUENTIAL, records::sequential_append(setup, Base::Bare, VALUE)));
        }
        self.compare_records("", ours, append, &stores, &logs);
        if setup.is_e() {
            let stores = [(SEQUENTIAL, records::sequential_kv(setup, Base::DataFlash))];
            let logs = [(SEQUENTIAL, records::sequential_append(setup, Base::DataFlash, VALUE))];
            self.compare_records(", peer on DataFlash", ours, append, &stores, &logs);
        }
        for size in [VALUE, 256] {
            let peer =
                setup.is_e().then(|| (SEQUENTIAL, records::sequential_append(setup, Base::Bare, size)));
            let job = format!("Append {size} bytes, in batches");
            self.time(
                &job,
                records::our_batched_append(setup, size),
                peer.as_slice(),
                setup.write_limit(size),
            );
        }
    }

    fn compare_records(
        &self,
        note: &str,
        ours: KvTimes,
        append: f64,
        stores: &[(&str, KvTimes)],
        logs: &[(&str, f64)],
    ) {
        let setup = self.0;
        let row = |job: &str, pick: fn(&KvTimes) -> f64, limit| {
            let peers: Vec<_> = stores.iter().map(|(name, times)| (*name, pick(times))).collect();
            self.time(&format!("{job}{note}"), pick(&ours), &peers, limit);
        };
        row("Set a key", |times| times.set, setup.commit_limit(VALUE));
        row("Get a key", |times| times.get, setup.bus_time(VALUE));
        row("Mount, read all keys", |times| times.load, setup.bus_time(KEYS * VALUE));
        row("The same in a new store", |times| times.first_load, setup.bus_time(KEYS * VALUE));
        self.time(&format!("Append 32 bytes{note}"), append, logs, setup.commit_limit(VALUE));
    }

    fn upkeep(&self) {
        let setup = self.0;
        let [ours, bare] = [Stack::Ours, Stack::Bare].map(|stack| stack.hot_file(setup, REWRITES));
        self.time(
            "Rewrite a 600-byte file",
            ours[0],
            &[(LITTLEFS, bare[0])],
            setup.write_limit(2 * dataflash_bench::PAGE),
        );
        self.time("The slowest of 50,000 such rewrites", ours[1], &[(LITTLEFS, bare[1])], 0.0);
        let [maintained, _] = files::maintained_hot_file(setup, REWRITES);
        self.time("The same with `maintain` between them", maintained, &[(LITTLEFS, bare[1])], 0.0);
        self.row(
            "Erases of the most worn page after them",
            ours[2],
            &[(LITTLEFS, bare[2])],
            Some(ours[3]),
            |wear| format!("{wear:.0}"),
        );
    }

    /// These are measured at the simulator's default clock only.
    fn at_8_mhz(&self) {
        let setup = self.0;
        let jobs = ["Mount with 5 small files", "Mount with 1,000 small files", "Mount with 200 folders"];
        jobs.into_iter().zip(files::mounts(setup)).for_each(|(job, time)| self.time(job, time, &[], 0.0));
        let slowest = files::slowest_small_write(setup, REWRITES.into());
        self.time("The slowest 4-byte write among 70 files", slowest, &[], 0.0);
        let (ours, peer) = (boots::ours(setup), boots::littlefs2(setup));
        self.time("A usual boot of a logger", ours.time, &[(LITTLEFS, peer.time)], 0.0);
        self.row("Its mean charge", ours.charge, &[(LITTLEFS, peer.charge)], None, |charge| {
            format!("{:.2} mC", 1e3 * charge)
        });
        let larger = records::our_kv(setup, 10);
        self.time("Set a key, 10 times the keys", larger.set, &[], setup.commit_limit(VALUE));
        self.time("Get a key, 10 times the keys", larger.get, &[], setup.bus_time(VALUE));
        self.time(
            "Append 32 bytes, 10 times the records",
            records::our_append(setup, 10),
            &[],
            setup.commit_limit(VALUE),
        );
        let mut slowest = 0.0f64;
        for limit in
            [10_000, 20_000, 50_000].into_iter().filter(|&limit| limit <= part(setup.model).rewrite_limit())
        {
            let cost = workloads::cost(setup.model, limit, 8);
            slowest = slowest.max(cost.slowest.as_secs_f64());
            self.row(&format!("Cost of the rule at a limit of {limit}"), cost.extra, &[], None, |extra| {
                format!("+{:.1}%", 100.0 * extra)
            });
        }
        self.time("The slowest erase or write meanwhile", slowest, &[], 0.045);
    }
}

fn main() {
    println!(
        "| Part | MHz | {:42} | {:>10} | {:48} | {:>19} |",
        "Job", "Ours", "Best peer", "Limit (our share)"
    );
    println!("|---|--:|---|--:|---|--:|");
    for model in D_AND_E {
        for mhz in [1, 8, 32] {
            let table = Table(Setup { model, mhz });
            table.bulk();
            table.files();
            table.records();
            table.upkeep();
            if mhz == 8 {
                table.at_8_mhz();
            }
        }
    }
    println!("\n{}", latency::Table::HEAD);
    for model in D_AND_E.into_iter().rev() {
        latency::Table::measure(Setup { model, mhz: 8 }).rows().for_each(|row| println!("{row}"));
    }
    println!("\n| Call | Chip time on a 161E |\n|---|--:|");
    for (call, time) in rare_calls::measure(Setup { model: Model::At45db161e, mhz: 8 }) {
        println!("| {call} | {} |", seconds(time));
    }
}

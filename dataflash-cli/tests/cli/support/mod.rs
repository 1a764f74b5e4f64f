//! A scratch folder to run the tool in, and the outside tools.

pub mod board;
pub mod firmware;
pub mod forms;
pub mod proxy;
pub mod server;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;

/// Paths without a leading slash. A folder has no content.
pub type Tree = BTreeMap<String, Option<Vec<u8>>>;

/// The block of the parts with 264-byte pages.
pub const BLOCK: usize = 2112;
pub const PAGE: usize = 264;

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With [`sample`] in `in`, and as `a.img` for an AT45DB011D with these options.
    pub fn with_image(options: &str) -> Self {
        let dir = Self::new();
        dir.write_tree("in", &sample());
        dir.ok(&format!("create in a.img --chip at45db011d {options}"));
        dir
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn change(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.read(name);
        change(&mut bytes);
        self.write(name, bytes);
    }

    pub fn write_tree(&self, root: &str, tree: &Tree) {
        fs::create_dir_all(self.path(root)).unwrap();
        for (path, content) in tree {
            match content {
                Some(bytes) => self.write(&format!("{root}/{path}"), bytes),
                None => fs::create_dir_all(self.path(root).join(path)).unwrap(),
            }
        }
    }

    pub fn tree(&self, root: &str) -> Tree {
        let root = self.path(root);
        let entries = walkdir::WalkDir::new(&root).min_depth(1).into_iter().map(Result::unwrap);
        entries
            .map(|entry| {
                let path = entry.path().strip_prefix(&root).unwrap().to_str().unwrap().to_owned();
                (path, entry.file_type().is_file().then(|| fs::read(entry.path()).unwrap()))
            })
            .collect()
    }

    fn program(&self, program: impl AsRef<Path>, line: &str) -> Command {
        let mut command = Command::new(program.as_ref());
        command.current_dir(self.0.path()).args(line.split_whitespace());
        command
    }

    pub fn command(&self, line: &str) -> Command {
        self.program(env!("CARGO_BIN_EXE_dataflash"), line)
    }

    pub fn run(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// Standard output and then standard error of a call that must end with `status`.
    #[track_caller]
    pub fn exits(&self, status: i32, line: &str) -> String {
        expect(status, &mut self.command(line))
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        self.exits(0, line)
    }

    #[track_caller]
    pub fn fails(&self, line: &str, message: &str) {
        assert_has(&self.exits(1, line), message);
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_slice(&self.run(&format!("{line} --json")).stdout).unwrap()
    }

    /// What `extract` gives, which must succeed.
    #[track_caller]
    pub fn extracted(&self, target: &str) -> Tree {
        let _ = fs::remove_dir_all(self.path("out"));
        self.ok(&format!("extract {target} out"));
        self.tree("out")
    }

    #[track_caller]
    pub fn littlefs_python(&self, line: &str) -> String {
        expect(0, &mut self.program(venv("littlefs-python"), line))
    }

    /// Runs statements on `fs`, a littlefs-python filesystem, and saves it.
    #[track_caller]
    pub fn python(&self, image: &str, settings: &str, statements: &str) {
        let script = format!(
            "import littlefs\nfs = littlefs.LittleFS({settings})\n{statements}\nopen('{image}', 'wb').write(fs.context.buffer)"
        );
        expect(0, self.program(venv("python"), "-c").arg(script));
    }

    #[track_caller]
    pub fn flashrom(&self, line: &str) -> String {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let folders = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/usr/local/sbin".into()]);
        let program = folders.map(|folder| folder.join("flashrom")).find(|program| program.exists());
        expect(0, &mut self.program(program.expect("flashrom is missing; run `make test`"), line))
    }
}

fn venv(program: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/venv/bin").join(program);
    assert!(path.exists(), "littlefs-python is missing; run `make test`");
    path
}

#[track_caller]
pub fn expect(status: i32, command: &mut Command) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert_eq!(output.status.code(), Some(status), "{command:?}\n{text}");
    text
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Empty, inline and many-block files, an empty folder and a name beyond ASCII.
pub fn sample() -> Tree {
    let files = [("big.bin", 12_000), ("empty", 0), ("sub/größe.txt", 90), ("sub/deep/page.bin", 700)];
    let files = files.map(|(path, len)| (path.into(), Some(noise(len as u64, len))));
    files.into_iter().chain(["sub", "sub/deep", "void"].map(|path| (path.into(), None))).collect()
}

/// Each place where `needle` starts.
pub fn places(bytes: &[u8], needle: &[u8]) -> Vec<usize> {
    let places: Vec<_> = memchr::memmem::find_iter(bytes, needle).collect();
    assert!(!places.is_empty(), "{needle:?} is not in the image");
    places
}

/// Makes the CRCs of a littlefs metadata block fit whatever it now holds.
pub fn reseal(block: &mut [u8]) {
    let (mut start, mut at, mut previous) = (0, 4, u32::MAX);
    while at + 8 <= block.len() {
        let tag = u32::from_be_bytes(block[at..at + 4].try_into().unwrap()) ^ previous;
        if tag >> 31 == 1 {
            return;
        }
        let next = at + 4 + (tag as usize & 0x3FF) % 0x3FF;
        previous = tag;
        if tag >> 20 & 0x780 == 0x500 {
            let crc = !crc32fast::hash(&block[start..at + 4]);
            block[at + 4..at + 8].copy_from_slice(&crc.to_le_bytes());
            (start, previous) = (next, tag ^ (tag >> 20 & 1) << 31);
        }
        at = next;
    }
}

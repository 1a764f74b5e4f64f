//! The code that a page of the manual shows is the code that its example runs.

use std::fs::{read_dir, read_to_string};
use std::path::Path;

/// The source of every example that `page` tells its reader to run.
fn examples_of(page: &str) -> String {
    let source = |rest: &str| {
        let name = rest.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next().unwrap();
        read_to_string(format!("{name}.rs")).unwrap_or_else(|_| panic!("there is no example {name}"))
    };
    page.split("cargo run --example ").skip(1).map(source).collect()
}

#[test]
fn each_page_shows_the_code_of_its_examples() {
    let root = Path::new("../..");
    let docs = read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let mut checked = 0;
    for path in pages.chain([root.join("README.md")]) {
        let page = read_to_string(&path).unwrap();
        let examples = examples_of(&page);
        if examples.is_empty() {
            continue;
        }
        for block in page.split("```rust\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
            // A page imports only what its own code needs. The doctests check those imports.
            for paragraph in block.split("\n\n").filter(|paragraph| !paragraph.starts_with("use ")) {
                assert!(examples.contains(paragraph), "no example of {} has:\n{paragraph}", path.display());
                checked += 1;
            }
        }
    }
    assert!(checked > 0);
}

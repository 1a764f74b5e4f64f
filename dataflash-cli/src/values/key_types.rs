//! The types file. It gives the type of each key, which the store itself does not record.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::fields::Fields;
use super::table::{self, Table};

#[derive(PartialEq, Eq, Hash)]
enum Pattern {
    Key(String),
    Prefix(String),
}

/// The type of each key or prefix, with the number of the line that gave it.
#[derive(Default)]
pub struct KeyTypes(HashMap<Pattern, (Fields, usize)>);

impl KeyTypes {
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&table::read_text(path)?).with_context(|| path.display().to_string())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The key's own row wins, and then the longest prefix.
    pub fn of(&self, key: &str) -> Option<&Fields> {
        let prefixes = (0..=key.len()).rev().filter_map(|len| Some(Pattern::Prefix(key.get(..len)?.into())));
        let mut patterns = [Pattern::Key(key.into())].into_iter().chain(prefixes);
        patterns.find_map(|pattern| self.0.get(&pattern)).map(|(kind, _)| kind)
    }

    fn parse(text: &str) -> Result<Self> {
        let (table, mut types) = (Table::find(text, ["key", "type"])?, HashMap::new());
        // In a keys file, the cell behind the type is the value.
        let has_values = text.lines().any(|line| line.trim().eq_ignore_ascii_case("key,type,value"));
        table.for_each_row(|line, cells| {
            let [key, kind] = table.pick(cells)?;
            if let Some(next) =
                cells.get(table.columns[1] + 1).filter(|_| table.delimiter == ',' && !has_values)
            {
                ensure!(
                    kind.quoted || next.parse::<Fields>().is_err(),
                    "`{0},{1}` may be a struct; put quotes around all of its fields, or around \"{0}\"",
                    kind.text,
                    next.text
                );
            }
            if let Some((_, first)) = types.insert(pattern(key)?, (kind.parse()?, line)) {
                bail!("`{}` is also on line {first}", key.trim());
            }
            Ok(())
        })?;
        ensure!(!types.is_empty(), "it lists no key");
        Ok(Self(types))
    }
}

fn pattern(cell: &str) -> Result<Pattern> {
    if let Some(key) = table::unescaped(cell) {
        return Ok(Pattern::Key(key));
    }
    let key = table::key_in(cell)?;
    let start = key.strip_suffix('*').unwrap_or(&key);
    ensure!(!start.contains('*'), "`{key}`: a `*` can only stand at the end, where it makes a prefix");
    Ok(if key.ends_with(['*', '/']) { Pattern::Prefix(start.into()) } else { Pattern::Key(key) })
}

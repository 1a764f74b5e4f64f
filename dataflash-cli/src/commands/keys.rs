//! The options that give keys and their types.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use dataflash_storage::Region;

use crate::host::text;
use crate::image::records;
use crate::image::volume::Volume;
use crate::values::key_types::KeyTypes;
use crate::values::setting::Setting;
use crate::values::{WrongCall, csv};

#[derive(Args)]
pub struct TypesArg {
    /// Take the keys' types from a CSV file with the columns key and type; a key that ends in * is a prefix
    #[arg(long, value_name = "FILE.csv")]
    types: Option<PathBuf>,
}

impl TypesArg {
    pub fn read(&self) -> Result<KeyTypes> {
        self.types.as_deref().map(KeyTypes::read).transpose().map(Option::unwrap_or_default)
    }
}

/// The keys that one unit has on top of an image's.
#[derive(Args)]
pub struct UnitKeys {
    /// This unit's keys, in a CSV file with the columns key, type and value
    #[arg(long, value_name = "FILE.csv")]
    kv: Option<PathBuf>,
    /// One of this unit's keys, as a string unless it has a type here or in --types; it wins over --kv
    #[arg(long, value_name = "KEY[:TYPE]=VALUE")]
    set: Vec<String>,
    #[command(flatten)]
    pub types: TypesArg,
}

impl UnitKeys {
    pub fn settings(&self, types: &KeyTypes) -> Result<Vec<Setting>> {
        let mut settings =
            self.kv.as_deref().map(|path| csv::read(path, types)).transpose()?.unwrap_or_default();
        for text in &self.set {
            let setting =
                parse(text, types).with_context(|| format!("--set {text}")).map_err(WrongCall::from_error)?;
            setting.warn_of_slips();
            if let Some(at) = settings.iter().position(|earlier| earlier.key == setting.key) {
                let earlier = settings.remove(at);
                if earlier.origin == setting.origin {
                    bail!(WrongCall(format!("--set gives the key `{}` twice", setting.key)));
                }
                warn(setting.check_replaces(Some(&earlier.value))?);
            }
            settings.push(setting);
        }
        Ok(settings)
    }
}

fn parse(text: &str, types: &KeyTypes) -> Result<Setting> {
    let (name, value) = text.split_once('=').context("expected KEY=VALUE or KEY:TYPE=VALUE")?;
    let (key, kind) = match name.rsplit_once(':') {
        Some((key, kind)) => (key, Some(kind.parse()?)),
        None => (name, None),
    };
    Setting::new("--set".into(), key, kind, value, Path::new(""), types)
}

/// Checks each value that has no type against the value that it replaces. That is the unit's `own` value, or
/// else the image's.
pub fn check_untyped(settings: &[Setting], own: Option<&Volume>, image: &Volume) -> Result<()> {
    if settings.is_empty() {
        return Ok(());
    }
    ensure!(!image.region(Region::Kv).is_empty(), "the image has no store for the keys; see --kv-blocks");
    let stores = own.into_iter().chain([image]).map(records::keys).collect::<Result<Vec<_>>>()?;
    for setting in settings {
        let old = stores.iter().flat_map(|store| &store.items).find(|(key, _)| *key == setting.key);
        warn(setting.check_replaces(old.map(|(_, value)| &value[..]))?);
    }
    Ok(())
}

pub fn warn(doubt: Option<String>) {
    doubt.into_iter().for_each(|doubt| text::remark("warning", doubt));
}

//! A program on the host that talks to the firmware.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command};

use anyhow::{Context, Result, ensure};

/// The program ends when this is dropped.
pub struct Host(Child);

impl Host {
    pub fn start(program: &Path, address: SocketAddr) -> Result<Self> {
        let child = Command::new(program).arg(address.to_string()).spawn();
        child.map(Self).with_context(|| format!("cannot start {}", program.display()))
    }

    /// Whether it has ended. It is an error if it has failed.
    pub fn has_ended(&mut self) -> Result<bool> {
        let status = self.0.try_wait()?;
        ensure!(status.is_none_or(|status| status.success()), "the host program failed");
        Ok(status.is_some())
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

//! The processors that ampd is built for, from an x86-64 machine or on arm64 itself.

use std::path::PathBuf;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Arch {
    Amd64,
    Arm64,
}

impl Default for Arch {
    fn default() -> Self {
        if cfg!(target_arch = "aarch64") { Self::Arm64 } else { Self::Amd64 }
    }
}

impl Arch {
    /// As Debian and OCI have it.
    pub fn name(self) -> &'static str {
        if self == Self::Arm64 { "arm64" } else { "amd64" }
    }

    /// As GNU's tools and QEMU have it.
    pub fn machine(self) -> &'static str {
        if self == Self::Arm64 { "aarch64" } else { "x86_64" }
    }

    pub fn triple(self) -> String {
        format!("{}-unknown-linux-gnu", self.machine())
    }

    pub fn is_own(self) -> bool {
        self == Self::default()
    }

    /// The name of a program of binutils or gcc that works on its binaries.
    pub fn tool(self, name: &str) -> String {
        format!("{}-linux-gnu-{name}", self.machine())
    }

    /// Where the libraries that its programs are linked with lie.
    pub fn libraries(self) -> PathBuf {
        let gnu = format!("{}-linux-gnu", self.machine());
        if self.is_own() { format!("/usr/lib/{gnu}") } else { format!("/usr/{gnu}/lib") }.into()
    }
}

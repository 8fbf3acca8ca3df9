//! The processors that ampd is built for, from an x86-64 machine or on arm64 itself.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::debian::Archive;
use crate::tools;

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

    pub fn ampd(self) -> Result<PathBuf> {
        if self.is_own() {
            return tools::release_ampd();
        }
        tools::run(self.cargo("build")?.args(["--package", "ampd"]))?;
        Ok(self.built("ampd"))
    }

    /// On arm64 its return addresses are signed, as those of many distributions' programs are.
    pub fn workload(self) -> Result<PathBuf> {
        if self.is_own() {
            return tools::release_workload();
        }
        let mut cargo = self.cargo("rustc")?;
        cargo.args([
            "--package",
            "ampd-tests",
            "--bin",
            "workload",
            "--",
            "-Zbranch-protection=pac-ret",
        ]);
        tools::run(cargo.arg("-Cunsafe-allow-abi-mismatch=branch-protection"))?;
        Ok(self.built("workload"))
    }

    /// A cargo command for the tests.
    pub fn cargo_test(self) -> Result<Command> {
        if !self.is_own() {
            return self.cargo("test").map(|mut cargo| {
                cargo.args(["--package", "ampd-tests"]);
                cargo
            });
        }
        let mut cargo = tools::cargo();
        cargo.args(["test", "--workspace", "--locked"]);
        Ok(cargo)
    }

    /// Debian's cargo, since Debian has the other processor's standard library to match.
    fn cargo(self, task: &str) -> Result<Command> {
        let (compiler, c_library) = (self.tool("gcc"), format!("libc6-dev-{}-cross", self.name()));
        let gcc = format!("gcc-{}-linux-gnu", self.machine().replace('_', "-"));
        tools::apt_install(&["rustc-web", "cargo-web", &gcc, &c_library])?;
        let version = tools::output(Command::new("dpkg-query").args([
            "--show",
            "--showformat=${Version}",
            "rustc-web",
        ]))?;
        let library = Archive::of(self).package(&format!("libstd-rust-web-dev={version}"))?;
        let sysroot = self.directory().with_file_name("rust");
        tools::run(Command::new("ln").arg("-sfnT").args([&library, &sysroot]))?;
        let mut cargo = tools::debian_cargo("cargo");
        cargo
            .args([task, "--release", "--locked", "--target", &self.triple(), "--target-dir"])
            .arg(self.directory());
        cargo
            .env("CARGO_ENCODED_RUSTFLAGS", format!("--sysroot={}", sysroot.join("usr").display()));
        cargo.env(
            format!("CARGO_TARGET_{}_LINKER", self.triple().replace('-', "_").to_uppercase()),
            compiler,
        );
        // For its unstable flag. Build scripts watch this, so it must be the same in every call.
        cargo.env("RUSTC_BOOTSTRAP", "workload");
        Ok(cargo)
    }

    fn directory(self) -> PathBuf {
        tools::target_directory().join(self.name()).join("build")
    }

    fn built(self, name: &str) -> PathBuf {
        self.directory().join(self.triple()).join("release").join(name)
    }
}

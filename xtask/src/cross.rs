//! Building for a processor, with Debian's cross compiler unless it is this machine's.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::arch::Arch;
use crate::debian::Archive;
use crate::tools;

impl Arch {
    pub fn ampd(self) -> Result<PathBuf> {
        if self.is_own() {
            return tools::release_ampd();
        }
        tools::run(self.cargo("build")?.args(["--package", "ampd"]))?;
        Ok(self.built("ampd"))
    }

    /// Linked with a static C library. Only the last crate is compiled again.
    pub fn static_ampd(self) -> Result<PathBuf> {
        let target = tools::target_directory();
        let (mut cargo, built) = if self.is_own() {
            let mut cargo = tools::cargo();
            cargo.args(["rustc", "--release", "--locked"]);
            (cargo, target.join("release/ampd"))
        } else {
            (self.cargo("rustc")?, self.built("ampd"))
        };
        cargo.args(["--package", "ampd", "--bin", "ampd", "--", "-Ctarget-feature=+crt-static"]);
        tools::run(&mut cargo)?;
        // The usual build has the same name, and must take its place again.
        let kept = target.join(format!("ampd-static-{}", self.name()));
        std::fs::copy(built, &kept)?;
        self.ampd().map(|_| kept)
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

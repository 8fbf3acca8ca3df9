//! The static binary, in a tarball and in an RPM.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::{deb, notices};
use crate::arch::Arch;
use crate::tools::{self, workspace};

const VERSION: &str = env!("CARGO_PKG_VERSION");

const PACK: &str = r#"
    documents=tree/usr/share/doc/ampd
    install -D --strip --strip-program="$STRIP" "$BINARY" tree/usr/bin/ampd
    install -D -m 644 "$SOURCE/packaging/ampd@.service" -t tree/usr/lib/systemd/system
    "$RUNNABLE" manual tree/usr/share
    mv tree/usr/share/zsh/vendor-completions tree/usr/share/zsh/site-functions
    mkdir -p $documents
    (cd "$SOURCE" && git ls-files -z README.md CHANGELOG.md 'LICENSE-*' docs |
        xargs -0 cp --parents -t "$OLDPWD/$documents")
    mv third-party-notices $documents
    cp /usr/share/doc/libc6/copyright $documents/glibc-copyright
    cp /usr/share/common-licenses/LGPL-2.1 $documents
    chmod -R u=rwX,go=rX tree

    rpmbuild --quiet -bb --target "$MACHINE" --define "version $VERSION" --define "tree $PWD/tree" \
        --define "_topdir $PWD" --define "_dbpath $PWD/database" --define "_buildhost localhost" \
        "$SOURCE/packaging/ampd.spec"
    mv RPMS/*/*.rpm "$RPM"

    sed -i s,/usr/bin/ampd,/usr/local/bin/ampd, tree/usr/lib/systemd/system/*
    mv tree/usr "ampd-$VERSION"
    tar --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" \
        -czf "$TARBALL" "ampd-$VERSION"
"#;

pub struct Portable {
    pub tarball: PathBuf,
    pub rpm: PathBuf,
}

pub fn build(binary: &Path, arch: Arch) -> Result<Portable> {
    let (output, machine) = (tools::target_directory().join("portable"), arch.machine());
    fs::create_dir_all(&output)?;
    let tarball = output.join(format!("ampd-{VERSION}-linux-{machine}.tar.gz"));
    let rpm = output.join(format!("ampd-{VERSION}-1.{machine}.rpm"));
    let work = tempfile::tempdir_in(&output)?;
    fs::write(work.path().join("third-party-notices"), notices::collect(arch)?)?;
    let mut shell = Command::new("sh");
    shell.args(["-ec", PACK]).current_dir(&work).env("SOURCE", workspace());
    shell.env("BINARY", binary).env("RUNNABLE", tools::release_ampd()?.canonicalize()?);
    shell.env("STRIP", arch.tool("strip")).env("MACHINE", machine).env("VERSION", VERSION);
    shell.env("TARBALL", &tarball).env("RPM", &rpm);
    tools::output(shell.env("SOURCE_DATE_EPOCH", deb::last_commit("%ct")?))?;
    Ok(Portable { tarball, rpm })
}

//! Lays out the Debian package and builds it, without root.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use super::notices;
use crate::arch::Arch;
use crate::tools::{self, workspace};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Puts the package's files in `debian/ampd`, as Debian's policy wants them.
const LAY_OUT: &str = r#"
    binary=$1 source=$2 strip=$3 root=debian/ampd
    documents=$root/usr/share/doc/ampd
    install -D --strip --strip-program="$strip" "$binary" $root/usr/bin/ampd
    install -D -m 644 "$source/packaging/ampd@.service" -t $root/lib/systemd/system
    install -D -m 644 "$source/packaging/lintian-overrides" $root/usr/share/lintian/overrides/ampd
    "$4" manual $root/usr/share
    mkdir -p $documents $root/DEBIAN
    (cd "$source" && git ls-files -z README.md docs | xargs -0 cp --parents -t "$OLDPWD/$documents")
    mv copyright changelog third-party-notices $documents
    gzip -9n $root/usr/share/man/man1/* $documents/changelog $documents/third-party-notices
    (cd $root && find lib usr -type f | sort | xargs md5sum) > $root/DEBIAN/md5sums
    chmod -R u=rwX,go=rX $root
    touch debian/control
"#;

/// Returns the path of the package. The same commit and binary give the same bytes.
pub fn build(binary: &Path, arch: Arch) -> Result<PathBuf> {
    let output = tools::target_directory().join("debian");
    fs::create_dir_all(&output)?;
    let work = tempfile::tempdir_in(&output)?;
    let runnable = tools::release_ampd()?.canonicalize()?;
    let shell = |script: &str| {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script, "sh"]).arg(binary.canonicalize()?).arg(workspace());
        shell.arg(arch.tool("strip")).arg(&runnable).env("DEB_HOST_ARCH", arch.name());
        anyhow::Ok(tools::output(shell.current_dir(&work))?.trim().to_owned())
    };
    let mut fields = vec![
        ("@VERSION@", VERSION.to_owned()),
        ("@ARCHITECTURE@", arch.name().to_owned()),
        ("@MAINTAINER@", maintainer()?),
        ("@COMMIT@", last_commit("%h")?),
        ("@DATE@", last_commit("%cD")?),
        ("@MIT@", fs::read_to_string(workspace().join("LICENSE-MIT"))?),
    ];
    for name in ["copyright", "changelog"] {
        fs::write(work.path().join(name), fill(name, &fields)?)?;
    }
    fs::write(work.path().join("third-party-notices"), notices::collect(arch)?)?;
    shell(LAY_OUT)?;

    let needs = shell(&format!(
        "dpkg-shlibdeps -O -l{} debian/ampd/usr/bin/ampd",
        arch.libraries().display()
    ))?;
    // A cross compiler's libraries are in packages that are named after the real ones.
    let noise =
        ["shlibs:Depends=".into(), format!("-{}-cross", arch.name()), format!(":{}", arch.name())];
    fields.push(("@DEPENDS@", noise.iter().fold(needs, |text, word| text.replace(word, ""))));
    fields.push(("@KIBIBYTES@", shell("du -sk --apparent-size debian/ampd | cut -f1")?));
    let root = work.path().join("debian/ampd");
    fs::write(root.join("DEBIAN/control"), fill("control", &fields)?)?;

    let package = output.join(format!("ampd_{VERSION}_{}.deb", arch.name()));
    let mut dpkg = Command::new("dpkg-deb");
    dpkg.env("SOURCE_DATE_EPOCH", last_commit("%ct")?);
    tools::output(dpkg.args(["--root-owner-group", "-Zxz", "--build"]).args([&root, &package]))?;
    Ok(package)
}

fn fill(template: &str, fields: &[(&str, String)]) -> Result<String> {
    let text = fs::read_to_string(workspace().join("packaging").join(template))?;
    Ok(fields.iter().fold(text, |text, (name, value)| text.replace(name, value)))
}

/// Whoever Debian's usual variables name, or else the author of the last commit.
fn maintainer() -> Result<String> {
    let name = env::var("DEBFULLNAME").or_else(|_| last_commit("%an"))?;
    let address = env::var("DEBEMAIL").or_else(|_| last_commit("%ae"))?;
    Ok(format!("{name} <{address}>"))
}

pub fn last_commit(format: &str) -> Result<String> {
    let mut git = Command::new("git");
    git.args(["log", "-1", &format!("--format={format}")]).current_dir(workspace());
    Ok(tools::output(&mut git).context("the package is built from a git checkout")?.trim().into())
}

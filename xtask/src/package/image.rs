//! An OCI image as a tar file, which containerd, Docker, Podman and skopeo take with no registry.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{deb, notices};
use crate::arch::Arch;
use crate::tools;

const VERSION: &str = env!("CARGO_PKG_VERSION");
const MEDIA: &str = "application/vnd.oci.image";

/// The files of an image that is being made.
pub struct Layer {
    arch: Arch,
    root: tempfile::TempDir,
}

/// ampd, the libraries that it is linked with and their licences, and nothing else.
pub fn of_ampd(arches: &[Arch]) -> Result<PathBuf> {
    let layers: Vec<_> = arches.iter().copied().map(layer_of_ampd).collect::<Result<_>>()?;
    Layer::pack(&layers, "ampd", &["/usr/bin/ampd"])
}

fn layer_of_ampd(arch: Arch) -> Result<Layer> {
    let layer = Layer::new(arch)?;
    layer.add_program(&arch.ampd()?, "ampd")?;
    layer.add("usr/share/doc/ampd/third-party-notices", notices::collect(arch)?.as_bytes())?;
    for name in ["LICENSE-APACHE", "LICENSE-MIT"] {
        layer.add(
            &format!("usr/share/doc/ampd/{name}"),
            &fs::read(tools::workspace().join(name))?,
        )?;
    }
    for package in ["libc6", "libgcc-s1"] {
        let copyright = format!("usr/share/doc/{package}/copyright");
        layer.add(&copyright, &fs::read(Path::new("/").join(&copyright))?)?;
    }
    Ok(layer)
}

impl Layer {
    pub fn new(arch: Arch) -> Result<Self> {
        Ok(Self { arch, root: tempfile::tempdir_in(tools::target_directory())? })
    }

    pub fn add_program(&self, program: &Path, name: &str) -> Result<()> {
        let place = self.add(&format!("usr/bin/{name}"), &[])?;
        tools::run(
            Command::new(self.arch.tool("strip"))
                .arg("--strip-debug")
                .arg(program)
                .arg("-o")
                .arg(&place),
        )?;
        let headers = tools::output(
            Command::new("readelf")
                .args(["--dynamic", "--segments"])
                .arg(program)
                .env("LC_ALL", "C"),
        )?;
        let after = |mark| {
            headers.lines().filter_map(move |line| line.split_once(mark)?.1.strip_suffix(']'))
        };
        let libraries = after("Shared library: [").map(|name| format!("lib/{name}"));
        for path in libraries.chain(after("interpreter: /").map(String::from)) {
            let name = Path::new(&path).file_name().context("a library has a name")?;
            self.add(&path, &fs::read(self.arch.libraries().join(name))?)?;
        }
        Ok(())
    }

    fn add(&self, path: &str, contents: &[u8]) -> Result<PathBuf> {
        let place = self.root.path().join(path);
        fs::create_dir_all(place.parent().context("a file has a directory")?)?;
        fs::write(&place, contents)?;
        Ok(place)
    }

    /// Returns the path of an image that has one layer for each processor. The same commit and files give
    /// the same bytes.
    pub fn pack(layers: &[Self], name: &str, entry_point: &[&str]) -> Result<PathBuf> {
        let output = tools::target_directory().join("image");
        fs::create_dir_all(&output)?;
        let layout = Self::new(Arch::default())?;
        let blob = |kind: &str, bytes: &[u8]| {
            let hash = format!("{:x}", Sha256::digest(bytes));
            layout.add(&format!("blobs/sha256/{hash}"), bytes)?;
            anyhow::Ok(
                json!({ "mediaType": format!("{MEDIA}.{kind}"), "digest": format!("sha256:{hash}"), "size": bytes.len() }),
            )
        };
        let document = |kind: &str, value: Value| blob(kind, value.to_string().as_bytes());
        let path = |blob: &Value| {
            format!("blobs/{}", blob["digest"].as_str().unwrap_or_default().replace(':', "/"))
        };
        let arches = Vec::from_iter(layers.iter().map(|it| it.arch.name()));
        let archive = output.join(format!("{name}_{VERSION}_{}.tar", arches.join("_")));
        let (tag, mut manifests, mut for_docker) =
            (format!("localhost/{name}:{VERSION}"), Vec::new(), Vec::new());
        for (files, arch) in layers.iter().zip(arches) {
            files.tar(&archive)?;
            let layer = blob("layer.v1.tar", &fs::read(&archive)?)?;
            let config = json!({
                "architecture": arch,
                "os": "linux",
                "config": { "Entrypoint": entry_point, "Env": ["PATH=/usr/bin"] },
                "rootfs": { "type": "layers", "diff_ids": [layer["digest"]] },
            });
            let config = document("config.v1+json", config)?;
            let manifest = json!({ "schemaVersion": 2, "mediaType": format!("{MEDIA}.manifest.v1+json"), "config": config, "layers": [layer] });
            let mut manifest = document("manifest.v1+json", manifest)?;
            manifest["platform"] = json!({ "architecture": arch, "os": "linux" });
            manifests.push(manifest);
            for_docker.push(
                json!({ "Config": path(&config), "RepoTags": [tag], "Layers": [path(&layer)] }),
            );
        }
        let index = |manifests: &[Value]| json!({ "schemaVersion": 2, "mediaType": format!("{MEDIA}.index.v1+json"), "manifests": manifests });
        let mut image = match &manifests[..] {
            [only] => only.clone(),
            several => document("index.v1+json", index(several))?,
        };
        image["annotations"] = json!({ "io.containerd.image.name": tag, "org.opencontainers.image.ref.name": VERSION });
        for (file, contents) in [
            ("oci-layout", json!({ "imageLayoutVersion": "1.0.0" })),
            ("index.json", index(&[image])),
            // `docker load` reads this one, in which a tag can have only one processor.
            ("manifest.json", json!([for_docker.first()])),
        ] {
            layout.add(file, contents.to_string().as_bytes())?;
        }
        layout.tar(&archive).map(|()| archive)
    }

    fn tar(&self, archive: &Path) -> Result<()> {
        let mut names =
            Vec::from_iter(fs::read_dir(&self.root)?.flatten().map(|it| it.file_name()));
        names.sort();
        let mut tar = Command::new("tar");
        tar.args(["--sort=name", "--owner=0", "--group=0", "--numeric-owner", "--mode=755"]);
        tar.arg(format!("--mtime=@{}", deb::last_commit("%ct")?));
        tools::run(tar.arg("-cf").arg(archive).arg("-C").arg(self.root.path()).args(names))
    }
}

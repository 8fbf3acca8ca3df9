//! The licences of the libraries that are linked into ampd, which must travel with the binary.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::arch::Arch;
use crate::tools;

/// Lists the libraries, then gives each distinct notice once, under those that carry it.
pub fn collect(arch: Arch) -> Result<String> {
    let target = arch.triple();
    let tree = [
        "tree",
        "--locked",
        "--package=ampd",
        "--edges=normal,no-proc-macro",
        "--prefix=none",
        "--target",
        &target,
    ];
    let linked = tools::output(tools::cargo().args(tree))?;
    let metadata = ["metadata", "--locked", "--format-version=1", "--filter-platform", &target];
    let metadata: Value = serde_json::from_str(&tools::output(tools::cargo().args(metadata))?)?;

    let mut text = String::new();
    let mut notices: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for package in metadata["packages"].as_array().context("cargo listed no packages")? {
        let field = |name: &str| package[name].as_str().unwrap_or_default();
        let library = format!("{} v{}", field("name"), field("version"));
        if field("source").is_empty() || !linked.lines().any(|line| line == library) {
            continue;
        }
        text += &format!("{library}: {}\n", field("license"));
        for entry in fs::read_dir(Path::new(field("manifest_path")).with_file_name(""))? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().to_uppercase();
            if ["LICEN", "COPY", "NOTICE"].iter().any(|prefix| name.starts_with(prefix))
                && let Ok(notice) = fs::read_to_string(entry.path())
            {
                notices.entry(notice).or_default().push(library.clone());
            }
        }
    }
    for (notice, libraries) in notices {
        text += &format!("\n==== {} ====\n\n{notice}", libraries.join(", "));
    }
    Ok(text)
}

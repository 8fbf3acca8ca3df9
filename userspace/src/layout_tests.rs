//! Keeps imports running one way.

use std::fs;
use std::path::Path;

/// Each may import only those before it.
const GROUPS: [&str; 12] = [
    "support", "events", "os", "stacks", "probes", "capture", "model", "effects", "advice",
    "engine", "views", "commands",
];

/// The groups that a source names by a path, whether from `crate` or through `super`. A list or a
/// glob at the root could hide any group, so it counts as all. `depth` is the module's own.
fn groups_named(source: &str, depth: usize) -> Vec<&'static str> {
    let climb = "super::".repeat(depth);
    let from_root = source.split("crate::").skip(1);
    let hidden = from_root.clone().any(|path| path.starts_with(['{', '*']));
    let first_names: Vec<_> = from_root
        .chain(source.split(&climb).skip(1))
        .filter_map(|path| path.trim_start_matches("super::").split([':', ';', ' ']).next())
        .collect();
    GROUPS.into_iter().filter(|group| hidden || first_names.contains(group)).collect()
}

fn check(directory: &Path, depth: usize, allowed: &[&str]) {
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            check(&path, depth + 1, allowed);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let depth = depth + usize::from(!path.ends_with("mod.rs"));
            for group in groups_named(&fs::read_to_string(&path).unwrap(), depth) {
                assert!(allowed.contains(&group), "{path:?} imports {group}, which is below it");
            }
        }
    }
}

#[test]
fn no_group_imports_one_below_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let entries = fs::read_dir(&root).unwrap().map(|entry| entry.unwrap().path());
    for directory in entries.filter(|path| path.is_dir()) {
        let rank = GROUPS.iter().position(|group| directory.ends_with(group));
        check(&directory, 1, &GROUPS[..=rank.expect("every folder is a group")]);
    }
}

#[test]
fn an_import_is_seen_however_it_is_written() {
    assert_eq!(groups_named("use crate::views::report;", 2), ["views"]);
    assert_eq!(
        groups_named("use crate::model;\nlet _ = crate::advice::f();", 2),
        ["model", "advice"]
    );
    assert_eq!(groups_named("use super::super::views; use super::model;", 2), ["views"]);
    assert_eq!(groups_named("use crate::{events, views};", 2), GROUPS);
}

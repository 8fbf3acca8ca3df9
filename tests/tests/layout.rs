//! Imports run one way: between the folders of `userspace/src`, and inside every folder.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use ampd_tests::{files_under, locate};
use syn::visit::{self, Visit};
use syn::{Item, UseTree};

type Name = Vec<String>;

/// What one module names, from the root of its crate. Its tests are left out.
#[derive(Default)]
struct Imports {
    module: Name,
    paths: Vec<Name>,
    /// Those that its `use` lines make its own, by their last part.
    used: BTreeMap<String, Name>,
    /// The modules that it declares, in order.
    children: Vec<String>,
}

impl Imports {
    fn of(module: Name, source: &str) -> Self {
        let (file, mut imports) =
            (syn::parse_file(source).unwrap(), Self { module, ..Self::default() });
        let declared =
            file.items.iter().filter_map(|it| if let Item::Mod(it) = it { Some(it) } else { None });
        imports.children = declared.map(|it| it.ident.to_string()).collect();
        imports.visit_file(&file);
        imports
    }

    fn add(&mut self, written: &[String]) -> Option<Name> {
        let first = written.first()?;
        let is_own =
            ["crate", "self", "super"].contains(&first.as_str()) || self.children.contains(first);
        let mut path = is_own.then(|| self.module.clone())?;
        for part in written {
            match part.as_str() {
                "crate" => path.clear(),
                "super" => drop(path.pop()),
                "self" => {}
                _ => path.push(part.clone()),
            }
        }
        self.paths.push(path.clone());
        Some(path)
    }

    fn add_tree(&mut self, above: &[String], tree: &UseTree) {
        let with = |part: &syn::Ident| [above, &[part.to_string()]].concat();
        match tree {
            UseTree::Path(it) => self.add_tree(&with(&it.ident), &it.tree),
            UseTree::Group(group) => group.items.iter().for_each(|it| self.add_tree(above, it)),
            UseTree::Glob(_) => drop(self.add(above)),
            UseTree::Name(syn::UseName { ident })
            | UseTree::Rename(syn::UseRename { ident, .. }) => {
                let path = self.add(&with(ident));
                self.used.extend(path.map(|path| (ident.to_string(), path)));
            }
        }
    }
}

impl Visit<'_> for Imports {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_tree(&[], &item.tree);
    }

    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.add(&Vec::from_iter(path.segments.iter().map(|it| it.ident.to_string())));
        }
        visit::visit_path(self, path);
    }
}

fn modules(root: &Path) -> BTreeMap<Name, Imports> {
    let sources = files_under(root)
        .unwrap()
        .into_iter()
        .filter(|it| it.extension().is_some_and(|it| it == "rs"));
    let modules = sources.filter_map(|file| {
        let parts = file.strip_prefix(root).unwrap().with_extension("");
        let mut name = Vec::from_iter(parts.iter().map(|it| it.to_string_lossy().into_owned()));
        name.retain(|part| !["mod", "lib", "main"].contains(&part.as_str()));
        let is_test =
            name.iter().any(|part| ["tests", "testing", "fixtures"].contains(&part.as_str()));
        (!is_test).then(|| (name.clone(), Imports::of(name, &fs::read_to_string(file).unwrap())))
    });
    modules.collect()
}

/// Each pair of siblings of which the first imports the second, by their parent's name or not.
fn edges(modules: &BTreeMap<Name, Imports>) -> BTreeSet<(Name, Name)> {
    let mut edges = BTreeSet::new();
    for (from, path) in
        modules.values().flat_map(|it| it.paths.iter().map(|path| (&it.module, path)))
    {
        let mut to = path;
        for _ in 0..2 {
            let shared = from.iter().zip(to).take_while(|(a, b)| a == b).count();
            let Some((own, other)) = from.get(..=shared).zip(to.get(..=shared)) else { break };
            if modules.contains_key(other) {
                edges.insert((own.to_vec(), other.to_vec()));
                break;
            }
            let Some(origin) = modules[&from[..shared]].used.get(&to[shared]) else { break };
            to = origin;
        }
    }
    edges
}

/// The imports that lie on a circle, or between two.
fn circles(mut edges: BTreeSet<(Name, Name)>) -> Vec<String> {
    loop {
        let (sources, targets): (BTreeSet<_>, BTreeSet<_>) = edges.iter().cloned().unzip();
        let before = edges.len();
        edges.retain(|(from, to)| targets.contains(from) && sources.contains(to));
        if edges.len() == before {
            return edges
                .iter()
                .map(|(a, b)| format!("{} -> {}", a.join("::"), b.join("::")))
                .collect();
        }
    }
}

#[test]
fn no_folder_has_an_import_circle() {
    let of = |name| circles(edges(&modules(&locate::workspace().join(name).join("src"))));
    let found = ["userspace", "policies", "xtask"].map(of).concat();
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn a_folder_of_the_program_imports_only_those_listed_before_it() {
    let modules = modules(&locate::workspace().join("userspace/src"));
    let rank = |name: &Name| modules[&Name::new()].children.iter().position(|it| *it == name[0]);
    for (from, to) in edges(&modules) {
        assert!(rank(&to) <= rank(&from), "{from:?} imports {to:?}, which comes after it");
    }
}

#[test]
fn a_circle_is_seen_however_it_is_written() {
    for (back, count) in [
        ("use super::a::A;", 2),
        ("fn f() { crate::a::f() }", 2),
        ("use super::A;", 2),
        ("use super::Own;", 0),
    ] {
        let sources =
            [("", "mod a; mod b; pub use self::a::A;"), ("a", "use crate::{b};"), ("b", back)];
        let modules = sources.map(|(name, source)| {
            let name = Vec::from_iter(name.split_terminator('/').map(String::from));
            (name.clone(), Imports::of(name, source))
        });
        assert_eq!(circles(edges(&modules.into())).len(), count, "{back}");
    }
}

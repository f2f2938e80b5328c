//! The imports of the library and of `mra-cube` go one way, and its built-in transformations need only the public interface.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

#[path = "../../src/builtin/mod.rs"]
mod builtin;

/// A module imports only from later lines.
const LAYERS: [&str; 15] = [
    "lib",
    "analyst",
    "algebra cluster pushdown reference session",
    "sql",
    "proto physical_rules",
    "functions physical rules",
    "logical",
    "storage",
    "builtin",
    "transformations",
    "expr",
    "types",
    "memory threads",
    "names",
    "cancel config error",
];

const CUBE_LAYERS: [&str; 11] = [
    "lib",
    "distributed mining",
    "search",
    "pruning regions",
    "load",
    "state",
    "arrays",
    "coding",
    "family",
    "threads thresholds",
    "Result",
];

type Module = Vec<String>;

/// Each file's module, and the paths that its code names from the crate's root.
fn imports(folder: &Path, parent: &[String], found: &mut BTreeMap<Module, BTreeSet<Module>>) {
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let module: Module = parent.iter().cloned().chain((name != "mod").then(|| name.into())).collect();
        if name == "tests" {
            continue;
        } else if path.is_dir() {
            imports(&path, &module, found);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = std::fs::read_to_string(&path).unwrap();
            // A file's own tests may use any module.
            let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let code = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<String>();
            let roots = [("crate::", &[][..]), ("super::", &module[..module.len() - 1])];
            let paths =
                roots.iter().flat_map(|(start, root)| code.split(start).skip(1).flat_map(|rest| named(root, rest)));
            found.insert(module.clone(), paths.collect());
        }
    }
}

/// The paths that `a::b` or `a::{b, c}` at the start of `code` stands for.
fn named(root: &[String], code: &str) -> Vec<Module> {
    let end = code.find(|c: char| !c.is_alphanumeric() && !"_:".contains(c)).unwrap_or(code.len());
    let path: Module =
        root.iter().cloned().chain(code[..end].split("::").filter(|part| !part.is_empty()).map(Into::into)).collect();
    match code[end..].strip_prefix('{').and_then(|group| group.split_once('}')) {
        Some((items, _)) => items
            .split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty())
            .flat_map(|item| named(&path, item))
            .collect(),
        None => vec![path],
    }
}

fn sources(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src")
}

fn imports_of(name: &str) -> BTreeMap<Module, BTreeSet<Module>> {
    let mut found = BTreeMap::new();
    imports(&sources(name), &[], &mut found);
    found
}

fn library() -> BTreeMap<Module, BTreeSet<Module>> {
    imports_of("datafusion-mra")
}

/// The module that `root`, a `lib.rs` or a `mod.rs`, takes `name` from. Any other name is that of a module.
fn owner(root: &Path, name: &str) -> String {
    let text = std::fs::read_to_string(root).unwrap();
    let mut paths = text.split("use ").skip(1).flat_map(|rest| named(&[], rest));
    paths.find(|path| path.last().is_some_and(|last| last == name)).map_or(name.into(), |path| path[0].clone())
}

#[test]
fn modules_import_only_those_below_them() {
    for (name, layers) in [("datafusion-mra", &LAYERS[..]), ("mra-cube", &CUBE_LAYERS)] {
        let layer = |name: &str| {
            let found = layers.iter().position(|layer| layer.split(' ').any(|known| known == name));
            found.unwrap_or_else(|| panic!("{name} is in no layer"))
        };
        for (module, paths) in imports_of(name) {
            for used in paths.iter().map(|path| owner(&sources(name).join("lib.rs"), &path[0])) {
                assert!(used == module[0] || layer(&used) > layer(&module[0]), "{module:?} imports {used}");
            }
        }
    }
}

#[test]
fn the_parts_of_sql_import_in_no_circle() {
    let (root, mut left) = (sources("datafusion-mra").join("sql/mod.rs"), BTreeMap::<String, BTreeSet<String>>::new());
    for (module, paths) in library().into_iter().filter(|(module, _)| module[0] == "sql" && module.len() > 1) {
        let used = paths.iter().filter(|path| path[0] == "sql" && path.len() > 1).map(|path| owner(&root, &path[1]));
        left.entry(module[1].clone()).or_default().extend(used.filter(|used| *used != module[1]));
    }
    assert!(left["planner"].contains("binder") && left["functions"].contains("call"));
    while !left.is_empty() {
        let before = left.clone();
        left.retain(|_, used| used.iter().any(|used| before.contains_key(used)));
        assert!(left.len() < before.len(), "a circle runs through some of {:?}", left.keys());
    }
}

#[test]
fn the_physical_operators_import_in_no_circle() {
    let mut left = library();
    left.retain(|module, _| module[0] == "physical");
    let files: BTreeSet<Module> = left.keys().cloned().collect();
    // A name that `physical/mod.rs` hands on could come from any file, so that counts as importing them all.
    left.insert(vec!["physical".into()], files.iter().filter(|file| file.len() > 1).cloned().collect());
    let file_of =
        |path: &Module| (1..=path.len()).rev().map(|end| path[..end].to_vec()).find(|start| files.contains(start));
    // The list of operators names their files through a macro.
    let operators = files.iter().filter(|file| file.last().unwrap().ends_with("_exec")).cloned().collect::<Vec<_>>();
    let list = left.get_mut(&["physical", "operators"].map(String::from)[..]).unwrap();
    list.retain(|path| path.len() > 1);
    list.extend(operators);
    while !left.is_empty() {
        let before = left.clone();
        left.retain(|module, paths| {
            paths.iter().filter_map(file_of).any(|file| file != *module && before.contains_key(&file))
        });
        assert!(left.len() < before.len(), "a circle runs through some of {:?}", left.keys());
    }
}

#[test]
fn the_built_in_transformations_are_those_of_a_users_crate() {
    let context = datafusion::prelude::SessionContext::new();
    for transformation in builtin::all() {
        let parameters = transformation.parameters();
        let replaced = datafusion_mra::register_transformation(&context, transformation).unwrap();
        assert_eq!(replaced.parameters(), parameters);
    }
}

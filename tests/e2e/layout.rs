//! The layout that `docs/architecture.md` describes.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
    process::Command,
};

use alpine_tests::repo;

/// What each crate or module uses.
type Graph = BTreeMap<String, BTreeSet<String>>;

/// The crates that one is built from, itself included.
fn dependencies(package: &str) -> BTreeSet<String> {
    let arguments =
        ["tree", "--locked", "--offline", "--edges=normal,build", "--prefix=none", "--package", package];
    let output = Command::new(env!("CARGO")).args(arguments).current_dir(repo(".")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let tree = String::from_utf8(output.stdout).unwrap();
    tree.lines().filter_map(|line| line.split(' ').next()).map(Into::into).collect()
}

#[test]
fn no_crate_is_built_from_what_its_job_does_not_need() {
    let of_the_edge = dependencies("alpine-edge");
    for (package, unneeded) in [
        ("alpine-host", &["candle-core", "tokio-postgres", "rumqttd", "tract-onnx", "oci-client"][..]),
        ("alpine-kit", &["alpine-host", "candle-core", "rumqttc-v5-next"]),
        ("alpine-server", &["alpine-host", "alpine-lab"]),
        ("alpine-privacy", &["wasmtime", "tokio"]),
        ("alpine-readings", &["wasmtime"]),
        ("alpine-mqtt", &["wasmtime"]),
    ] {
        let found = dependencies(package);
        for name in unneeded {
            assert!(of_the_edge.contains(*name), "{name} is no crate of the workspace's");
            assert!(!found.contains(*name), "{package} is built from {name}");
        }
    }
}

/// Cargo itself refuses a circle of crates.
#[test]
fn no_top_level_modules_import_each_other_in_a_circle() {
    let libraries = fs::read_dir(repo("crates")).unwrap().map(|entry| entry.unwrap().path());
    for folder in libraries.chain(["edge", "host", "kit", "protocol"].map(repo)) {
        assert_eq!(circle(&modules(&folder.join("src"))), [""; 0], "in {}", folder.display());
    }
}

#[test]
fn a_circle_is_found_through_nested_imports_and_re_exports() {
    let folder = tempfile::tempdir().unwrap();
    for (file, text) in [
        ("lib.rs", "pub use c::{Other, Thing};"),
        ("a.rs", "use crate::{leaf::{x, y}, b::z};"),
        ("b/inner.rs", "fn f(_: crate::Thing) {}"),
        ("c.rs", "use super::a;"),
        ("leaf.rs", "// crate::a"),
    ] {
        let path = folder.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    assert_eq!(circle(&modules(folder.path())), ["a", "b", "c"]);
}

/// The modules that are in a circle, or lead to one.
fn circle(graph: &Graph) -> Vec<String> {
    let mut left = graph.clone();
    while let Some(leaf) = left.keys().find(|name| left[*name].iter().all(|used| !left.contains_key(used))) {
        left.remove(&leaf.clone());
    }
    left.into_keys().collect()
}

fn modules(source: &Path) -> Graph {
    // What `lib.rs` re-exports belongs to the module that it comes from.
    let root = code(&source.join("lib.rs"));
    let mut homes = BTreeMap::new();
    for export in root.split("pub use ").skip(1).filter_map(|rest| rest.split(';').next()) {
        let mut names = export.split(|c| !is_in_name(c)).filter(|name| !name.is_empty());
        let home = names.next().unwrap();
        homes.extend(names.map(|name| (name, home)));
    }

    let mut graph = Graph::new();
    for path in fs::read_dir(source).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let text = if path.is_dir() { code(&path) } else { code(&path).replace("super::", "crate::") };
        let named = text.split("crate::").skip(1).flat_map(first_segments);
        let used = named.map(|first| homes.get(first).copied().unwrap_or(first));
        graph.insert(name.into(), used.filter(|used| *used != name).map(Into::into).collect());
    }
    graph
}

/// A file's code or a folder's, without comments and tests.
fn code(path: &Path) -> String {
    if path.is_dir() {
        let files = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
        return files.filter(|file| !file.ends_with("tests.rs")).map(|file| code(&file)).collect();
    }
    let text = fs::read_to_string(path).unwrap();
    let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    text.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

/// `a` of `a::b`, or `a` and `d` of `{a::{b, c}, d}`.
fn first_segments(path: &str) -> Vec<&str> {
    let name_at =
        |start: usize| path[start..].trim_start().split(|c| !is_in_name(c)).next().unwrap_or_default();
    let mut names = vec![name_at(0)];
    let mut depth = 0;
    for (index, c) in path.char_indices() {
        depth += i32::from(c == '{') - i32::from(c == '}');
        match (depth, c) {
            (0, _) => break,
            (1, '{' | ',') => names.push(name_at(index + 1)),
            _ => {}
        }
    }
    names
}

fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

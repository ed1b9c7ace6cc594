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

/// The crates that one is built from, itself included. `package` may be followed by flags.
fn dependencies(package: &str) -> BTreeSet<String> {
    let arguments = "tree --locked --offline --edges=normal,build --prefix=none --package".split(' ');
    let arguments = arguments.chain(package.split(' '));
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
        ("alpine-helper", &["alpine-server", "tokio-postgres", "wasmtime"]),
        ("alpine-server", &["alpine-helper", "alpine-host", "alpine-lab"]),
        ("alpine-edge --no-default-features", &["alpine-helper", "alpine-host", "alpine-lab"]),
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
    for folder in libraries.chain(["edge", "helper", "host", "kit", "protocol"].map(repo)) {
        assert_eq!(circle(&modules(&folder.join("src"))), [""; 0], "in {}", folder.display());
    }
}

#[test]
fn no_files_of_these_modules_import_each_other_in_a_circle() {
    for module in [
        "runtime/src/inference",
        "runtime/src/sandbox",
        "server/src/fleet",
        "server/src/lineage",
        "server/src/records",
    ] {
        assert_eq!(circle(&modules(&repo(&format!("crates/{module}")))), [""; 0], "in {module}");
    }
}

#[test]
fn only_the_fleet_reaches_the_store_and_it_reads_no_clock() {
    let server = repo("crates/server/src");
    for module in ["api", "feedback", "outlets", "service", "edge.rs", "mosquitto.rs"] {
        let text = code(&server.join(module));
        assert!(!text.contains("Session") && !text.contains(".store."), "{module} reaches the store");
    }
    for module in ["fleet", "lineage", "store"] {
        let text = code(&server.join(module));
        assert!(
            !["unix_time", "Act::now", "clock::now", "thread_local"].iter().any(|name| text.contains(name)),
            "{module}"
        );
    }
}

#[test]
fn a_circle_is_found_through_the_root_of_a_module() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("mod.rs"), "mod a;\nmod b;\npub struct Whole(a::Part);").unwrap();
    fs::write(folder.path().join("a.rs"), "use super::Whole;").unwrap();
    fs::write(folder.path().join("b.rs"), "").unwrap();
    assert_eq!(circle(&modules(folder.path())), ["a", "mod"]);
}

#[test]
fn a_circle_is_found_through_nested_imports_and_re_exports() {
    let folder = tempfile::tempdir().unwrap();
    for (file, text) in [
        ("lib.rs", "pub use c::{Other, Thing};"),
        ("a.rs", "use crate::{leaf::{x, y}, b::z};"),
        ("b/mod.rs", "mod inner;"),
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

/// What the files and folders of a crate's `src`, or of a module's folder, use of one another. The root is
/// `lib` or `mod`; it counts as using each part that its own code names.
fn modules(source: &Path) -> Graph {
    let is_crate = source.join("lib.rs").exists();
    let root_name = if is_crate { "lib" } else { "mod" };
    let own_path = if is_crate { "crate::".into() } else { format!("crate::{}::", name_of(source)) };
    let nested_path = format!(" {}::", name_of(source));
    let mut parts = BTreeMap::new();
    for path in fs::read_dir(source).unwrap().map(|entry| entry.unwrap().path()) {
        if !["compat", "tests"].contains(&name_of(&path)) && path.extension().is_none_or(|kind| kind == "rs")
        {
            parts.insert(name_of(&path).to_owned(), (code(&path), path));
        }
    }
    let (root, _) = parts.remove(root_name).unwrap();

    // What the root re-exports belongs to the part that it comes from.
    let (exports, own): (Vec<_>, Vec<_>) =
        root.split(';').partition(|statement| statement.contains("pub use "));
    let mut homes: BTreeMap<&str, &str> = parts.keys().map(|name| (&name[..], &name[..])).collect();
    for export in exports {
        let mut home = "compat";
        for name in export.split(|c| !is_in_name(c)) {
            home = if parts.contains_key(name) { name } else { home };
            homes.entry(name).or_insert(home);
        }
    }

    let mut graph = Graph::new();
    for (name, (text, path)) in &parts {
        let near = if path.is_dir() { code(&path.join("mod.rs")) } else { text.clone() };
        let text = text.replace("crate::internal::", "crate::");
        let nested = text.split(&nested_path).skip(1).filter(|_| !is_crate);
        let paths = text.split(&own_path).skip(1).chain(nested).chain(near.split("super::").skip(1));
        let named = paths.flat_map(first_segments).filter(|first| !first.is_empty());
        // A crate's root holds its errors and its macros, which anything may use.
        let used = named.filter_map(|first| homes.get(first).copied().or((!is_crate).then_some(root_name)));
        graph.insert(name.clone(), used.filter(|used| used != name).map(Into::into).collect());
    }
    let own = own.concat();
    graph.insert(
        root_name.into(),
        parts.into_keys().filter(|name| own.contains(&format!("{name}::"))).collect(),
    );
    graph
}

fn name_of(path: &Path) -> &str {
    path.file_stem().unwrap().to_str().unwrap()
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

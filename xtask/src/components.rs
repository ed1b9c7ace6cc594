//! Builds the components that are committed, and tells when they are stale.
//!
//! The same compiler gives the same bytes, so with the recorded one the check is a comparison.
//! With any other, it falls back to a digest of the sources.

use std::{
    collections::BTreeMap,
    env, fs,
    path::{Path, PathBuf},
};

use alpine_kit::toolchain::{self, RUST_TARGET, Rust};
use alpine_protocol::{
    Digest,
    component::{self, Parts},
};
use anyhow::{Context, Result, ensure};

const STAMP: &str = "components/built/built-from.txt";
/// Folders of packed components, and the shell that each is packed into.
const PACKED: [(&str, &str); 2] = [("policies", "actor"), ("detectors", "lightae")];

pub(crate) fn run(root: &Path, target: &Path, check: bool) -> Result<()> {
    let rust = Rust::find()?;
    let sources = format!("sources {}\n", digest_of_sources(root)?);
    let stamp = format!("{sources}{}\n", rust.version()?);
    let mut outputs = build(root, target, &rust)?;

    if !check {
        outputs.insert(root.join(STAMP), stamp.into());
        for (path, bytes) in
            outputs.iter().filter(|(path, bytes)| fs::read(path).ok().as_ref() != Some(bytes))
        {
            fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
            eprintln!("wrote {} ({} bytes)", path.strip_prefix(root)?.display(), bytes.len());
        }
        return Ok(());
    }

    let recorded = fs::read_to_string(root.join(STAMP))?;
    ensure!(
        recorded.starts_with(&sources),
        "the components' sources have changed; run `cargo xtask components`"
    );
    if recorded != stamp {
        eprintln!("the components were built by another compiler, so only their sources' digest is checked");
        return Ok(());
    }
    for (path, bytes) in outputs {
        ensure!(
            fs::read(&path).ok() == Some(bytes),
            "{} is stale; run `cargo xtask components`",
            path.display()
        );
    }
    Ok(())
}

/// Every committed component's path and bytes.
fn build(root: &Path, target: &Path, rust: &Rust) -> Result<BTreeMap<PathBuf, Vec<u8>>> {
    let cargo_home =
        env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
    let registries =
        fs::read_dir(cargo_home.unwrap_or_default().join("registry/src")).into_iter().flatten().flatten();
    // Panic messages would otherwise carry the builder's paths.
    let flags =
        registries.map(|registry| format!("--remap-path-prefix={}=crates", registry.path().display()));
    let flags: Vec<String> =
        flags.chain([format!("--remap-path-prefix={}=alpine", root.display())]).collect();
    let compile = |arguments: &[&str]| {
        let mut cargo = rust.build(&root.join("components"), "release", target);
        toolchain::run(
            cargo
                .args(["--locked", "--lib"])
                .args(arguments)
                .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")),
        )
    };
    let modules = target.join(RUST_TARGET).join("release");

    compile(&["--package", "lightae", "--features", "alpine-sdk/direct-inference"])?;
    let direct_shell = toolchain::componentise(&fs::read(modules.join("lightae.wasm"))?)?;
    let detector = fs::read(root.join("detectors/wifi-detector.wasm"))?;
    let direct_detector = component::pack(&direct_shell, Parts::parse(&detector)?.assets)?;
    let mut outputs = BTreeMap::from([(root.join("components/built/direct-detector.wasm"), direct_detector)]);

    compile(&["--examples"])?;
    for (from, to) in [(modules.clone(), "components/built"), (modules.join("examples"), "tests/fixtures")] {
        for module in wasm_files(&from)? {
            let name = module.file_name().unwrap_or_default().to_string_lossy().replace('_', "-");
            // Cargo also leaves each example under a name with a hash.
            if name.rsplit('-').next().is_none_or(|last| last.len() != "0123456789abcdef.wasm".len()) {
                outputs.insert(root.join(to).join(name), toolchain::componentise(&fs::read(&module)?)?);
            }
        }
    }
    for (folder, shell) in PACKED {
        let shell = outputs[&root.join(format!("components/built/{shell}.wasm"))].clone();
        for path in wasm_files(&root.join(folder))? {
            let old = fs::read(&path)?;
            outputs.insert(path, component::pack(&shell, Parts::parse(&old)?.assets)?);
        }
    }
    Ok(outputs)
}

fn wasm_files(dir: &Path) -> Result<impl Iterator<Item = PathBuf> + use<>> {
    let entries = fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))?;
    Ok(entries
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "wasm")))
}

fn digest_of_sources(root: &Path) -> Result<Digest> {
    let mut files = BTreeMap::new();
    let mut dirs = vec![root.join("components"), root.join("wit")];
    while let Some(dir) = dirs.pop() {
        for path in fs::read_dir(dir)?.flatten().map(|entry| entry.path()) {
            if path.is_file() {
                files.insert(path.strip_prefix(root)?.to_owned(), Digest::of(&fs::read(&path)?));
            } else if !path.ends_with("built") && !path.ends_with("target") {
                dirs.push(path);
            }
        }
    }
    Ok(Digest::of(
        files
            .iter()
            .map(|(path, digest)| format!("{digest} {}\n", path.display()))
            .collect::<String>()
            .as_bytes(),
    ))
}

//! `alpine-kit build`: drives each language's own toolchain.

use std::{
    env, fs,
    io::Write,
    path::{Path, PathBuf},
    process::Command,
};

use alpine_protocol::component;
use alpine_readings::read_toml;
use anyhow::{Context, Result, bail, ensure};
use wit_bindgen_core::{Files, wit_parser::Resolve};

use crate::{
    pack, toolchain,
    toolchain::{RUST_TARGET, Rust},
};

pub(crate) fn run(dir: &Path, file: &Path, out: &mut impl Write) -> Result<()> {
    let dir = &dir.canonicalize().with_context(|| format!("cannot open {}", dir.display()))?;
    let scratch = tempfile::tempdir()?;
    let output = &scratch.path().join("output.wasm");
    let built = match ["Cargo.toml", "app.py", "component.js", "component.c"]
        .map(|name| dir.join(name).exists())
    {
        [true, ..] => rust(dir)?,
        [_, true, ..] => python(dir, output)?,
        [_, _, true, _] => javascript(dir, output)?,
        [.., true] => c(dir, output)?,
        _ => bail!(
            "{} holds no Cargo.toml, app.py, component.js or component.c; start one with `alpine-kit new`",
            dir.display()
        ),
    };

    let mut assets = Vec::new();
    for entry in fs::read_dir(dir.join("assets")).into_iter().flatten() {
        let entry = entry?;
        assets.push((
            entry.file_name().to_string_lossy().into_owned(),
            alpine_files::read_component(&entry.path())?,
        ));
    }
    pack::write(
        &component::pack(&built, assets.iter().map(|(name, bytes)| (name.as_str(), &bytes[..])))?,
        file,
        out,
    )
}

fn rust(dir: &Path) -> Result<Vec<u8>> {
    let manifest: toml::Table = read_toml(&dir.join("Cargo.toml"))?;
    let name = ["lib", "package"]
        .iter()
        .find_map(|table| manifest.get(*table)?.get("name")?.as_str())
        .context("Cargo.toml names no package")?;
    let target = std::path::absolute(
        env::var_os("CARGO_TARGET_DIR").map_or_else(|| dir.join("target"), PathBuf::from),
    )?;
    toolchain::run(&mut Rust::find()?.build(dir, "release", &target))?;
    let module = target.join(RUST_TARGET).join("release").join(format!("{}.wasm", name.replace('-', "_")));
    toolchain::componentise(
        &alpine_files::read_component(&module).context("the crate must have `crate-type = [\"cdylib\"]`")?,
    )
}

/// The world of a project that is not in Rust.
fn world(dir: &Path) -> &'static str {
    if dir.join(crate::scaffold::POLICY_WORLD_FILE).exists() { "planning-policy" } else { "risk-scorer" }
}

fn python(dir: &Path, output: &Path) -> Result<Vec<u8>> {
    let tool = toolchain::find("componentize-py")
        .context("componentize-py is missing; run `pip install componentize-py`")?;
    toolchain::run(
        Command::new(tool)
            .current_dir(dir)
            .args(["-d", "wit", "-w", world(dir), "componentize", "app", "-o"])
            .arg(output),
    )?;
    alpine_files::read_component(output)
}

fn javascript(dir: &Path, output: &Path) -> Result<Vec<u8>> {
    let tool = Some(dir.join("node_modules/.bin/jco"))
        .filter(|local| local.exists())
        .or_else(|| toolchain::find("jco"));
    let tool = tool.context("jco is missing; run `npm install --global @bytecodealliance/jco`")?;
    let mut jco = Command::new(tool);
    jco.current_dir(dir).args(["componentize", "component.js", "--wit", "wit", "--world-name", world(dir)]);
    toolchain::run(jco.args(["--disable", "http", "fetch-event", "--out"]).arg(output))?;
    alpine_files::read_component(output)
}

fn c(dir: &Path, output: &Path) -> Result<Vec<u8>> {
    const INSTALL: &str = "set WASI_SDK_PATH to a wasi-sdk, or on Debian 12 run `apt-get install clang-22 lld-22 wasi-libc libclang-rt-22-dev-wasm32`";
    let from_sdk = env::var_os("WASI_SDK_PATH").map(|sdk| Path::new(&sdk).join("bin/clang"));
    let mut clang = Command::new(
        from_sdk
            .clone()
            .or_else(|| toolchain::find_versioned("clang"))
            .with_context(|| format!("clang is missing; {INSTALL}"))?,
    );
    if from_sdk.is_some() {
        clang.arg("--target=wasm32-wasip1");
    } else {
        ensure!(
            Path::new("/usr/include/wasm32-wasi").exists(),
            "the C library for WebAssembly is missing; {INSTALL}"
        );
        clang.args(["--target=wasm32-wasi", "--sysroot=/usr", "-Wno-deprecated"]);
    }

    let bindings = dir.join("bindings");
    write_c_bindings(&dir.join("wit"), world(dir), &bindings)?;
    let sources =
        [dir, &bindings].into_iter().flat_map(fs::read_dir).flatten().flatten().map(|entry| entry.path());
    clang.args(
        sources.filter(|path| path.extension().is_some_and(|extension| extension == "c" || extension == "o")),
    );
    toolchain::run(
        clang
            .args(["-mexec-model=reactor", "-Os", "-s", "-Wall", "-Wextra", "-I"])
            .arg(&bindings)
            .arg("-o")
            .arg(output),
    )?;
    toolchain::componentise(&alpine_files::read_component(output)?)
}

fn write_c_bindings(wit: &Path, world: &str, bindings: &Path) -> Result<()> {
    let mut resolve = Resolve::default();
    let mut generated = Files::default();
    let (package, _) =
        resolve.push_path(wit).with_context(|| format!("cannot read the WIT in {}", wit.display()))?;
    let world = resolve.select_world(&[package], Some(world))?;
    wit_bindgen_c::Opts::default().build().generate(&mut resolve, world, &mut generated)?;
    fs::create_dir_all(bindings)?;
    generated.iter().try_for_each(|(name, bytes)| Ok(fs::write(bindings.join(name), bytes)?))
}

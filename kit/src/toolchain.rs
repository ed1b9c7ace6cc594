//! Finding and running the programs that build components.

use std::{
    env,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
};

/// The target that Rust components are built for.
pub const RUST_TARGET: &str = "wasm32-unknown-unknown";

/// A Rust toolchain that can build for [`RUST_TARGET`].
pub enum Rust {
    /// The usual toolchain, with the target installed.
    Installed,
    /// Debian's compiler, which builds the standard library from source and links with this program.
    Debian(PathBuf),
}

impl Rust {
    const DEBIAN_RUSTC: &str = "/usr/bin/rustc";

    /// Finds a toolchain, or says how to install one.
    pub fn find() -> Result<Self> {
        let printed =
            |rustc: &str, what: &[&str]| output(Command::new(rustc).args(what)).ok().map(PathBuf::from);
        if printed("rustc", &["--print", "target-libdir", "--target", RUST_TARGET])
            .is_some_and(|dir| dir.exists())
        {
            return Ok(Self::Installed);
        }
        let has_source = printed(Self::DEBIAN_RUSTC, &["--print", "sysroot"])
            .is_some_and(|root| root.join("lib/rustlib/src/rust/library").exists());
        match find_versioned("wasm-ld").filter(|_| has_source) {
            Some(linker) => Ok(Self::Debian(linker)),
            None => bail!(
                "no Rust toolchain can build for {RUST_TARGET}. Run `rustup target add {RUST_TARGET}`, or on Debian 12 \
                 `apt-get install rustc-web cargo-web rust-web-src lld-22`"
            ),
        }
    }

    /// `cargo build --release` for WebAssembly in `dir`, with its output under `target_dir`.
    pub fn build(&self, dir: &Path, target_dir: &Path) -> Command {
        let mut cargo =
            Command::new(if matches!(self, Self::Installed) { "cargo" } else { "/usr/bin/cargo" });
        cargo
            .current_dir(dir)
            .args(["build", "--release", "--target", RUST_TARGET, "--target-dir"])
            .arg(target_dir);
        if let Self::Debian(linker) = self {
            cargo
                .arg("-Zbuild-std=std,panic_abort")
                .env("RUSTC", Self::DEBIAN_RUSTC)
                .env("RUSTC_BOOTSTRAP", "1");
            // Under rustup's cargo, this points Debian's compiler at rustup's libraries.
            cargo.env("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", linker).env_remove("LD_LIBRARY_PATH");
        }
        cargo
    }

    /// The compiler's version.
    pub fn version(&self) -> Result<String> {
        output(
            Command::new(if matches!(self, Self::Installed) { "rustc" } else { Self::DEBIAN_RUSTC })
                .arg("--version"),
        )
    }
}

/// Wraps a core module that carries its WIT, as wit-bindgen's do, into a component. WASI 0.1 imports
/// are adapted to 0.2.
pub fn componentise(module: &[u8]) -> Result<Vec<u8>> {
    let mut encoder = wit_component::ComponentEncoder::default();
    let encoder = encoder
        .validate(true)
        .module(module)?
        .adapter(WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER)?;
    encoder.encode().context("the module does not match its WIT")
}

/// The program called `name` on the `PATH`.
pub fn find(name: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).map(|dir| dir.join(name)).find(|path| path.is_file())
}

/// Like [`find`], but also under Debian's names for LLVM's programs, newest first.
pub fn find_versioned(name: &str) -> Option<PathBuf> {
    (14..=30).rev().find_map(|version| find(&format!("{name}-{version}"))).or_else(|| find(name))
}

/// Runs a program to its end, with everything that it prints on standard error.
pub fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let status =
        command.stdout(std::io::stderr()).status().with_context(|| format!("cannot run {program}"))?;
    ensure!(status.success(), "{program} failed; its messages are above");
    Ok(())
}

/// What a program prints, trimmed.
pub fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output =
        command.stderr(Stdio::inherit()).output().with_context(|| format!("cannot run {program}"))?;
    ensure!(output.status.success(), "{program} failed; its messages are above");
    Ok(String::from_utf8(output.stdout)?.trim().into())
}

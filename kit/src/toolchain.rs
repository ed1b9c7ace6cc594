//! Finding and running the programs that build components.

use std::{
    env,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
};

/// The target that Rust components are built for.
pub const RUST_TARGET: &str = "wasm32-unknown-unknown";

/// A Rust toolchain that can build for one target.
pub struct Rust {
    target: &'static str,
    /// Set when the target is not installed, and Debian's compiler builds the standard library for it.
    from_source: bool,
    linker: Option<PathBuf>,
}

impl Rust {
    const DEBIAN_RUSTC: &str = "/usr/bin/rustc";

    /// Finds a toolchain for [`RUST_TARGET`], or says how to install one.
    pub fn find() -> Result<Self> {
        let rust = Self::for_target(RUST_TARGET, find_versioned("wasm-ld"), "lld-22")?;
        // An installed target brings its own linker.
        Ok(Self { linker: rust.linker.filter(|_| rust.from_source), ..rust })
    }

    /// Finds a toolchain for any target. `linker` comes from the Debian package `linker_package`.
    pub fn for_target(target: &'static str, linker: Option<PathBuf>, linker_package: &str) -> Result<Self> {
        let printed =
            |rustc: &str, what: &[&str]| output(Command::new(rustc).args(what)).ok().map(PathBuf::from);
        let installed = printed("rustc", &["--print", "target-libdir", "--target", target])
            .is_some_and(|dir| dir.exists());
        let has_source = || {
            printed(Self::DEBIAN_RUSTC, &["--print", "sysroot"])
                .is_some_and(|root| root.join("lib/rustlib/src/rust/library").exists())
        };
        ensure!(
            installed || (linker.is_some() && has_source()),
            "no Rust toolchain can build for {target}. Run `rustup target add {target}`, or on Debian 12 \
             `apt-get install rustc-web cargo-web rust-web-src {linker_package}`"
        );
        Ok(Self { target, from_source: !installed, linker })
    }

    /// `cargo build` in `dir` with this profile, and its output under `target_dir`.
    pub fn build(&self, dir: &Path, profile: &str, target_dir: &Path) -> Command {
        let mut cargo = Command::new(if self.from_source { "/usr/bin/cargo" } else { "cargo" });
        cargo
            .current_dir(dir)
            .args(["build", "--profile", profile, "--target", self.target, "--target-dir"])
            .arg(target_dir);
        if self.from_source {
            let runtime = if self.target == RUST_TARGET { "panic_abort" } else { "panic_unwind" };
            cargo
                .arg(format!("-Zbuild-std=std,{runtime}"))
                .env("RUSTC", Self::DEBIAN_RUSTC)
                .env("RUSTC_BOOTSTRAP", "1");
            // Under rustup's cargo, this points Debian's compiler at rustup's libraries.
            cargo.env_remove("LD_LIBRARY_PATH");
        }
        let variable = format!("CARGO_TARGET_{}_LINKER", self.target.to_uppercase().replace('-', "_"));
        cargo.envs(self.linker.iter().map(|linker| (&variable, linker)));
        cargo
    }

    /// The compiler's version.
    pub fn version(&self) -> Result<String> {
        output(Command::new(if self.from_source { Self::DEBIAN_RUSTC } else { "rustc" }).arg("--version"))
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

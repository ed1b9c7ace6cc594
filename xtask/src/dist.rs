//! Packages the programs with their services, completions and manual.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use alpine_kit::toolchain::{self, Rust};
use anyhow::{Context, Result};

const ARM: &str = "aarch64-unknown-linux-gnu";
const VERSION: &str = env!("CARGO_PKG_VERSION");
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/NAME"),
    ("zsh", "usr/share/zsh/vendor-completions/_NAME"),
    ("fish", "usr/share/fish/vendor_completions.d/NAME.fish"),
];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Build only the host, for a 64-bit Raspberry Pi. Needs gcc-aarch64-linux-gnu and qemu-user
    #[arg(long)]
    arm: bool,
    /// The cargo profile
    #[arg(long, default_value = "dist")]
    profile: String,
    /// Where to put the packages [default: packages, in the target folder]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub(crate) fn run(root: &Path, target: &Path, options: &Options) -> Result<()> {
    let (built, programs) = build(root, target, options)?;
    let architecture = if options.arm {
        "arm64".into()
    } else {
        toolchain::output(Command::new("dpkg").arg("--print-architecture"))?
    };
    let out = options.out.clone().unwrap_or_else(|| target.join("packages"));
    let name = format!("alpine_{VERSION}_{architecture}");
    let stage = out.join(&name);
    if stage.exists() {
        fs::remove_dir_all(&stage)?;
    }
    let place = |to: &str| {
        let path = stage.join(to);
        fs::create_dir_all(path.parent().unwrap_or(&stage)).map(|()| path)
    };
    let copy = |from: &str, to: &str| {
        toolchain::run(Command::new("cp").arg("-RL").arg(root.join(from)).arg(place(to)?))
    };

    for program in programs {
        fs::copy(built.join(program), place(&format!("usr/bin/{program}"))?)
            .with_context(|| format!("cannot copy {program}"))?;
        for (shell, to) in COMPLETIONS {
            let mut command = Command::new(if options.arm { "qemu-aarch64" } else { "env" });
            let script = toolchain::output(
                command
                    .env("QEMU_LD_PREFIX", "/usr/aarch64-linux-gnu")
                    .arg(built.join(program))
                    .args(["completions", shell]),
            )?;
            fs::write(place(&to.replace("NAME", program))?, script + "\n")?;
        }
        if root.join(format!("deploy/{program}.service")).exists() {
            copy(&format!("deploy/{program}.service"), &format!("lib/systemd/system/{program}.service"))?;
        }
    }
    copy("deploy/host.toml", "etc/alpine/host.toml")?;
    for folder in ["README.md", "LICENSE", "docs", "deploy", "examples", "policies", "wit"] {
        copy(folder, &format!("usr/share/doc/alpine/{folder}"))?;
    }
    toolchain::run(
        Command::new("find")
            .arg(stage.join("usr/share/doc"))
            .args(["-name", "target", "-prune", "-exec", "rm", "-r", "{}", "+"]),
    )?;
    toolchain::run(Command::new("chmod").args(["-R", "u+w,go=rX"]).arg(&stage))?;

    let tarball = out.join(format!("{name}.tar.gz"));
    let package = out.join(format!("{name}.deb"));
    toolchain::run(
        Command::new("tar")
            .args(["--owner=0", "--group=0", "--sort=name", "-czf"])
            .arg(&tarball)
            .arg("-C")
            .arg(&out)
            .arg(&name),
    )?;
    let control = include_str!("../../deploy/debian/control")
        .replace("LIBC", &needed_libc(&built, programs)?)
        .replace("VERSION", VERSION)
        .replace("ARCHITECTURE", &architecture);
    fs::write(place("DEBIAN/control")?, control)?;
    for script in ["postinst", "prerm"] {
        copy(&format!("deploy/debian/{script}"), &format!("DEBIAN/{script}"))?;
    }
    toolchain::run(Command::new("chmod").args(["-R", "u+w,go=rX"]).arg(stage.join("DEBIAN")))?;
    fs::write(place("DEBIAN/conffiles")?, "/etc/alpine/host.toml\n")?;
    toolchain::run(
        Command::new("dpkg-deb").args(["--root-owner-group", "-Zgzip", "--build"]).arg(&stage).arg(&package),
    )?;
    fs::remove_dir_all(stage)?;
    println!("{}\n{}", tarball.display(), package.display());
    Ok(())
}

/// The newest version of glibc whose symbols the programs use.
fn needed_libc(folder: &Path, programs: &[&str]) -> Result<String> {
    let listing =
        toolchain::output(Command::new("readelf").arg("--version-info").args(programs).current_dir(folder))?;
    let minor = |word: &str| word.strip_prefix("GLIBC_2.")?.split('.').next()?.parse::<u32>().ok();
    Ok(format!(
        "2.{}",
        listing.split_whitespace().filter_map(minor).max().context("the programs do not use glibc")?
    ))
}

/// The folder with the built programs, and their names.
fn build(
    root: &Path,
    target: &Path,
    Options { arm, profile, .. }: &Options,
) -> Result<(PathBuf, &'static [&'static str])> {
    let folder = if profile == "dev" { "debug" } else { profile };
    if *arm {
        let rust = Rust::for_target(ARM, toolchain::find("aarch64-linux-gnu-gcc"), "gcc-aarch64-linux-gnu")?;
        toolchain::run(rust.build(root, profile, &target.join("arm")).args([
            "--locked",
            "--package",
            "alpine-host",
        ]))?;
        return Ok((target.join("arm").join(ARM).join(folder), &["alpine-host"]));
    }
    let programs = &["alpine-host", "alpine-edge", "alpine-helper", "alpine-kit"];
    let mut cargo = Command::new("cargo");
    // `cargo run` set these for this program. ring's build script watches them, and would run again.
    for (name, _) in std::env::vars_os() {
        if name
            .to_str()
            .is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
        {
            cargo.env_remove(name);
        }
    }
    toolchain::run(
        cargo
            .current_dir(root)
            .args(["build", "--locked", "--profile", profile])
            .args(programs.iter().flat_map(|name| ["--bin", name])),
    )?;
    Ok((target.join(folder), programs))
}

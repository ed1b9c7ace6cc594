//! `alpine-kit new`.

use std::{fs, io::Write, path::PathBuf};

use alpine_readings::slug;
use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;

const WIT: [(&str, &str); 2] = [
    ("wit/host.wit", include_str!("../../wit/1.0.0/host.wit")),
    ("wit/slots.wit", include_str!("../../wit/1.0.0/slots.wit")),
];

/// What a policy needs besides, unless the SDK brings it.
const POLICY_WIT: [(&str, &str); 2] = [
    (POLICY_WORLD_FILE, include_str!("../templates/policy.wit")),
    ("wit/deps/planning/planning.wit", include_str!("../../wit/1.2.0/planning.wit")),
];
/// A project that has this file is built for the world in it.
pub(crate) const POLICY_WORLD_FILE: &str = "wit/policy.wit";

/// The SDK is copied into each Rust project, which then needs neither this repository nor a release of it.
macro_rules! sdk {
    ($($file:literal),+) => {
        [$((concat!("alpine-sdk/", $file), include_str!(concat!("../../components/sdk/", $file)))),+]
    };
}

const SDK: [(&str, &str); 12] = sdk!(
    "Cargo.toml",
    "src/export.rs",
    "src/host.rs",
    "src/host/direct.rs",
    "src/lib.rs",
    "src/settings.rs",
    "src/testing.rs",
    "wit/1.0.0/host.wit",
    "wit/1.0.0/slots.wit",
    "wit/1.1.0/direct.wit",
    "wit/1.2.0/planning.wit",
    "wit/1.3.0/inference.wit"
);

#[derive(clap::Args)]
pub(crate) struct New {
    kind: Kind,
    /// The project's folder, whose name becomes the component's
    dir: PathBuf,
    #[arg(long, default_value = "rust")]
    lang: Language,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Risk,
    Policy,
    Mechanism,
    Fusion,
}

#[derive(Clone, Copy, ValueEnum)]
enum Language {
    Rust,
    Python,
    Js,
    C,
}

impl New {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let rust = |source| {
            let own =
                [("src/lib.rs", source), ("Cargo.toml", include_str!("../templates/rust/manifest.toml"))];
            [&own[..], &SDK].concat()
        };
        let policy = |file, source| [&[(file, source)][..], &POLICY_WIT].concat();
        let mut sources = match (self.lang, self.kind) {
            (Language::Rust, Kind::Risk) => {
                let tests = ("src/tests.rs", include_str!("../templates/rust/tests.rs"));
                [rust(include_str!("../templates/rust/risk.rs")), vec![tests]].concat()
            }
            (Language::Rust, Kind::Policy) => rust(include_str!("../templates/rust/policy.rs")),
            (Language::Rust, Kind::Mechanism) => rust(include_str!("../templates/rust/mechanism.rs")),
            (Language::Rust, Kind::Fusion) => rust(include_str!("../templates/rust/fusion.rs")),
            (Language::Python, Kind::Risk) => vec![("app.py", include_str!("../templates/python/app.py"))],
            (Language::Js, Kind::Risk) => {
                vec![("component.js", include_str!("../templates/js/component.js"))]
            }
            (Language::C, Kind::Risk) => vec![("component.c", include_str!("../templates/c/component.c"))],
            (Language::Python, Kind::Policy) => {
                policy("app.py", include_str!("../templates/python/policy.py"))
            }
            (Language::Js, Kind::Policy) => policy("component.js", include_str!("../templates/js/policy.js")),
            (Language::C, Kind::Policy) => policy("component.c", include_str!("../templates/c/policy.c")),
            _ => bail!(
                "only risk scorers and policies have templates in Python, JavaScript and C; use --lang rust"
            ),
        };
        if matches!(self.kind, Kind::Risk) {
            sources.push(("cases.toml", include_str!("../templates/cases.toml")));
        }
        let dir = self.dir.display();
        ensure!(
            !fs::read_dir(&self.dir).is_ok_and(|mut entries| entries.next().is_some()),
            "{dir} is not empty; name a new folder"
        );
        let name = slug(&std::path::absolute(&self.dir)?.file_name().unwrap_or_default().to_string_lossy());
        ensure!(
            name.len() <= 48 && name.is_ascii() && name.starts_with(|c: char| c.is_ascii_lowercase()),
            "the folder's name becomes the component's: use up to 48 ASCII letters, digits and `-`, starting with a letter"
        );

        let main = self.dir.join(sources[0].0);
        let filled =
            sources.into_iter().map(|(file, text)| (file, text.replace("\"NAME\"", &format!("\"{name}\""))));
        let fixed = WIT
            .into_iter()
            .chain([(".gitignore", "*.wasm\n__pycache__/\nbindings/\nnode_modules/\ntarget/\n")]);
        for (file, text) in filled.chain(fixed.map(|(file, text)| (file, text.into()))) {
            let path = self.dir.join(file);
            let written =
                fs::create_dir_all(path.parent().unwrap_or(&self.dir)).and_then(|()| fs::write(&path, text));
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
        writeln!(out, "created `{name}`. Edit {}, then:", main.display())?;
        Ok(writeln!(out, "  alpine-kit build {dir} --out {name}.wasm\n  alpine-kit check {name}.wasm")?)
    }
}

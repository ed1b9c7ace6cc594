//! `alpine-edge release`.

use std::{
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use alpine_protocol::component::Parts;
use alpine_readings::read_toml;
use alpine_registry::{Address, Transport};
use alpine_runtime::{builtin, internal::memory_warning};
use alpine_server::{
    client::with_query,
    internal::{
        fleet::releases::NewRelease,
        records::{ComponentRecord, Release, Rollout, Stage},
    },
};
use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};

use super::{InGroup, Remote};

#[derive(Subcommand)]
pub(crate) enum ReleaseCommand {
    /// Releases components; each replaces those of its role in the live release
    Push(Push),
    /// Lists releases, newest first
    List,
    /// Shows one release
    Show { id: u32 },
    /// Sends a held release to its canaries, or one on trial to its whole group
    Approve {
        id: u32,
        /// Refuse if it has left this stage
        #[arg(long)]
        stage: Option<Stage>,
    },
    /// Stops a release that is held, on trial or live; terminals go back to what they had
    Halt {
        id: u32,
        /// Refuse if it has left this stage
        #[arg(long)]
        stage: Option<Stage>,
    },
    /// Takes back the group's newest release
    Revert {
        #[command(flatten)]
        place: InGroup,
        /// Go back to this release; 0 is the built-in components
        #[arg(long, value_name = "ID")]
        to: Option<u32>,
        /// Refuse unless this is the newest release
        #[arg(long, value_name = "ID")]
        release: Option<u32>,
        /// Refuse if it has left this stage
        #[arg(long)]
        stage: Option<Stage>,
    },
    /// Lists the components that the edge holds
    Components,
}

#[derive(Args)]
pub(crate) struct Push {
    /// Component files, builtin:NAME, or oci://REGISTRY/REPOSITORY@sha256:DIGEST
    #[arg(required_unless_present_any = ["settings", "fresh"])]
    files: Vec<PathBuf>,
    #[command(flatten)]
    place: InGroup,
    /// Vouch for unsigned files: the edge signs them itself
    #[arg(long)]
    sign: bool,
    /// A TOML file with a table of settings for each component's name
    #[arg(long, value_name = "FILE")]
    settings: Option<PathBuf>,
    /// Keep nothing of the live release
    #[arg(long)]
    fresh: bool,
    /// Skip the edge's own trial run, and leave the verdict to the canaries
    #[arg(long)]
    unchecked: bool,
    /// Why this release is made
    #[arg(long, default_value = "")]
    note: String,
    #[command(flatten)]
    rollout: Rollout,
    /// Halt it once it is live if this share of the group gives it up [default: 20%, and two terminals]
    #[arg(long, value_name = "SHARE", value_parser = share)]
    halt_at: Option<f64>,
    /// Wait for the canaries' verdict, and fail if it is a halt
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    transport: Transport,
}

impl Remote<'_> {
    pub(super) fn release(self, command: ReleaseCommand) -> Result<()> {
        let named = |stage: Option<Stage>| ("stage", stage.map(|stage| stage.to_string()));
        let number = |key, id: Option<u32>| (key, id.map(|id| id.to_string()));
        match command {
            ReleaseCommand::Push(push) => self.push(push),
            ReleaseCommand::List => self.list("/releases", &[]),
            ReleaseCommand::Show { id } => self.ask("GET", &format!("/releases/{id}")),
            ReleaseCommand::Approve { id, stage } => {
                self.ask("POST", &with_query(&format!("/releases/{id}/approve"), &[named(stage)]))
            }
            ReleaseCommand::Halt { id, stage } => {
                self.ask("POST", &with_query(&format!("/releases/{id}/halt"), &[named(stage)]))
            }
            ReleaseCommand::Revert { place, to, release, stage } => self.ask(
                "POST",
                &with_query(
                    &format!("/groups/{}/revert", place.group),
                    &[number("to", to), number("release", release), named(stage)],
                ),
            ),
            ReleaseCommand::Components => self.list("/components", &[]),
        }
    }

    fn push(self, push: Push) -> Result<()> {
        let Push { files, place, sign, settings, fresh, unchecked, note, rollout, halt_at, wait, transport } =
            push;
        let has_task = self.find_group(&place.group)?.is_some_and(|group| group.task > 0);
        let upload = |file: &PathBuf| {
            let (bytes, source) = fetch(file, sign, transport)?;
            if let Some(warning) =
                Parts::parse(&bytes).ok().and_then(|parts| memory_warning(parts.code().len()))
            {
                tracing::warn!("{}: {warning}", file.display());
            }
            let sign = sign || file.to_string_lossy().starts_with("builtin:");
            let path = with_query("/components", &[("sign", Some(sign.to_string())), ("source", source)]);
            let answer =
                self.client.send("POST", &path, &bytes).with_context(|| file.display().to_string())?;
            Ok(serde_json::from_str::<ComponentRecord>(&answer)?.artifact.digest)
        };
        let settings = settings.as_deref().map(read_toml).transpose()?.unwrap_or_default();
        let request = NewRelease {
            group: place.group,
            components: files.iter().map(upload).collect::<Result<_>>()?,
            settings,
            fresh,
            unchecked,
            note,
            rollout,
            halt_at,
        };
        let mut release: Release = self.client.call("POST", "/releases", &request)?;
        for new in release.components.iter().filter(|new| request.components.contains(&new.artifact.digest)) {
            if let Some(kept) =
                release.settings.get(&new.name).filter(|_| !request.settings.contains_key(&new.name))
            {
                tracing::warn!(
                    "`{}` keeps the live release's settings: {}",
                    new.name,
                    serde_json::to_string(kept)?
                );
            }
        }
        if release.stage == Stage::Trial && !has_task {
            tracing::warn!(
                "the group has no task, so its canaries run nothing; launch one, or `release approve {}`",
                release.id
            );
        }
        while wait && release.stage == Stage::Trial {
            thread::sleep(Duration::from_millis(200));
            release = self.client.get(&format!("/releases/{}", release.id))?;
        }
        writeln!(self.out, "{}", serde_json::to_string(&release)?)?;
        ensure!(
            release.stage != Stage::Halted,
            "release {} was halted; `alpine-edge events` says why",
            release.id
        );
        Ok(())
    }
}

/// A component's bytes and, if they come from a registry, their address there, pinned by digest.
fn fetch(name: &Path, vouching: bool, transport: Transport) -> Result<(Vec<u8>, Option<String>)> {
    let Some(address) = name.to_str().filter(|name| name.starts_with(Address::SCHEME)) else {
        return Ok((builtin::read(name)?, None));
    };
    let address: Address = address.parse()?;
    let (bytes, pinned) = alpine_registry::pull(&address, transport)?;
    ensure!(
        address.is_pinned() || !vouching,
        "a tag can be moved to other code, so --sign vouches only for a digest; {address} is now {pinned}"
    );
    tracing::info!("pulled {pinned}");
    Ok((bytes, Some(pinned.to_string())))
}

/// Parses `20%` or `0.2`.
fn share(text: &str) -> Result<f64, &'static str> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    number.trim().parse().map(|number: f64| number / whole).map_err(|_| "expected a share such as 20% or 0.2")
}

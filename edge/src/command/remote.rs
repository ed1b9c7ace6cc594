//! The commands that call a running edge. They print its JSON, and a list as one line for each item.

use std::{io::Write, path::PathBuf, thread, time::Duration};

use alpine_protocol::{Envelope, Name, Preference, PublicKey, Trust};
use alpine_readings::read_toml;
use alpine_runtime::builtin;
use alpine_server::{
    api::TrustState,
    client::{Client, Target, with_query},
    feedback::NewTimedWatch,
    fleet::{
        Amendment, Author, ComponentRecord, Delegation, Enrolling, Group, GuardedRelease, Invitation,
        NewPacedTask, NewRelease, Release, Rollout, Stage, State, Window,
    },
};
use anyhow::{Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use serde_json::value::RawValue;

#[derive(Subcommand)]
pub enum Command {
    /// Enrols terminals, and prints the command that joins each
    Enrol(At<Enrolling>),
    /// Lists, shows, moves and retires terminals
    Terminal(Under<TerminalCommand>),
    /// Launches and stops tasks, and estimates from their reports
    Task(Under<TaskCommand>),
    /// Releases components, in stages
    Release(Under<ReleaseCommand>),
    /// Shows groups, and sets their feedback
    Group(Under<GroupCommand>),
    /// Rotates and revokes keys
    Trust(Under<TrustCommand>),
    /// Says whose signed components are accepted
    Author(Under<AuthorCommand>),
    /// Prints the stored reports
    Reports(Target),
    /// Prints the log of decisions, newest first
    Events(Target),
    /// Copies the store and the keys into the edge's `backups` folder
    Backup(Target),
}

#[derive(Args)]
pub struct At<A: Args> {
    #[command(flatten)]
    arguments: A,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub struct Under<C: Subcommand> {
    #[command(subcommand)]
    command: C,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub struct InGroup {
    /// The group
    #[arg(long, default_value = "default")]
    group: Name,
}

#[derive(Subcommand)]
pub enum TerminalCommand {
    /// Lists terminals
    List {
        /// Only this group
        #[arg(long)]
        group: Option<Name>,
        /// Only those whose name or label contains this
        #[arg(long)]
        search: Option<String>,
        /// Only those in this state
        #[arg(long, value_name = "STATE")]
        health: Option<State>,
    },
    /// Shows one terminal
    Show { name: Name },
    /// Moves a terminal to another group; it need not be online, or join again
    Move { name: Name, group: Name },
    /// Changes a terminal's label
    Label { name: Name, label: String },
    /// Takes a terminal off the roster and ends its access; its reports stay
    Retire { name: Name },
}

#[derive(Subcommand)]
pub enum TaskCommand {
    /// Launches a task, in place of its group's current one
    Launch(NewPacedTask),
    /// Lists tasks, newest first
    List,
    /// Shows one task
    Show { id: u32 },
    /// Stops a task
    Stop { id: u32 },
    /// Estimates each field's distribution, mean and quantiles
    Estimate {
        id: u32,
        #[command(flatten)]
        window: Window,
        /// Give a series instead, with a point for each of these
        #[arg(long, value_parser = ["day", "hour", "hour-of-day"], conflicts_with = "quantiles")]
        by: Option<String>,
        /// The zone whose days and hours count, such as Europe/Zurich [default: UTC]
        #[arg(long, value_name = "ZONE", requires = "by", allow_hyphen_values = true)]
        time_zone: Option<String>,
        /// What counts equally [default: terminal]
        #[arg(long, value_parser = ["terminal", "report"])]
        weigh: Option<String>,
        /// Print CSV
        #[arg(long)]
        csv: bool,
    },
}

#[derive(Subcommand)]
pub enum ReleaseCommand {
    /// Releases components; each replaces those of its role in the live release
    Push(Push),
    /// Lists releases, newest first
    List,
    /// Shows one release
    Show { id: u32 },
    /// Sends a held release to its canaries, or one on trial to its whole group
    Approve { id: u32 },
    /// Stops a release that is held, on trial or live; terminals go back to what they had
    Halt { id: u32 },
    /// Takes back the group's newest release
    Revert {
        #[command(flatten)]
        place: InGroup,
        /// Go back to this release; 0 is the built-in components
        #[arg(long, value_name = "ID")]
        to: Option<u32>,
    },
    /// Lists the components that the edge holds
    Components,
}

#[derive(Args)]
pub struct Push {
    /// Component files, or builtin:NAME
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
}

#[derive(Subcommand)]
pub enum GroupCommand {
    /// Lists groups
    List,
    /// Shows a group's terminals in sum, its policies, and its privacy and utility
    Show(InGroup),
    /// Sets α and β by hand
    Prefer {
        #[command(flatten)]
        place: InGroup,
        /// The weight of privacy
        #[arg(long)]
        alpha: f64,
        /// The weight of utility
        #[arg(long)]
        beta: f64,
    },
    /// Starts the feedback loop
    Watch {
        #[command(flatten)]
        place: InGroup,
        /// A TOML file with the reference data and the thresholds
        config: PathBuf,
    },
    /// Stops the feedback loop
    Unwatch(InGroup),
}

#[derive(Subcommand)]
pub enum TrustCommand {
    /// Shows the delegation in force
    Show,
    /// Replaces the release key, and optionally the root. The root key stays on this machine
    Rotate {
        /// The root's secret key
        #[arg(long, value_name = "FILE")]
        root_key: PathBuf,
        /// The new root's secret key
        #[arg(long, value_name = "FILE")]
        new_root_key: Option<PathBuf>,
    },
    /// Revokes the release key, with no successor. Terminals then refuse every instruction
    Revoke {
        /// The root's secret key
        #[arg(long, value_name = "FILE")]
        root_key: PathBuf,
    },
    /// Makes a release key, for `alpine-kit delegate`
    NewKey,
    /// Takes a delegation from `alpine-kit delegate`
    Import { file: PathBuf },
}

#[derive(Subcommand)]
pub enum AuthorCommand {
    /// Accepts components that this key has signed
    Add {
        name: String,
        /// The public key, as a file or in hex
        key: PathBuf,
    },
    /// Lists authors
    List,
    /// Stops accepting a key
    Remove { key: PathBuf },
}

/// A client, and where to print its answers.
struct Remote<'a> {
    client: Client,
    out: &'a mut dyn Write,
}

impl Command {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        let at = move |target: &Target| Client::new(target).map(move |client| Remote { client, out });
        match self {
            Self::Enrol(At { arguments, target }) => {
                let remote = at(&target)?;
                arguments.group.iter().try_for_each(|group| remote.find_group(group).map(drop))?;
                let invitations: Vec<Invitation> = remote.client.call("POST", "/terminals", &arguments)?;
                Ok(invitations
                    .iter()
                    .try_for_each(|invitation| writeln!(remote.out, "{}", invitation.command))?)
            }
            Self::Terminal(Under { command, target }) => at(&target)?.terminal(command),
            Self::Task(Under { command, target }) => at(&target)?.task(command),
            Self::Release(Under { command, target }) => at(&target)?.release(command),
            Self::Group(Under { command, target }) => at(&target)?.group(command),
            Self::Trust(Under { command, target }) => at(&target)?.trust(command),
            Self::Author(Under { command, target }) => at(&target)?.author(command),
            Self::Reports(target) => at(&target)?.list("/reports", &[]),
            Self::Events(target) => at(&target)?.list("/events", &[]),
            Self::Backup(target) => at(&target)?.ask("POST", "/backups"),
        }
    }
}

impl Remote<'_> {
    fn terminal(self, command: TerminalCommand) -> Result<()> {
        match command {
            TerminalCommand::List { group, search, health } => {
                group.iter().try_for_each(|group| self.find_group(group).map(drop))?;
                let health = health.and_then(|state| Some(state.to_possible_value()?.get_name().into()));
                let group = group.map(|group| group.to_string());
                self.list("/terminals", &[("group", group), ("search", search), ("health", health)])
            }
            TerminalCommand::Move { name, group } => {
                self.find_group(&group)?;
                self.send(
                    "PATCH",
                    &format!("/terminals/{name}"),
                    &Amendment { group: Some(group), label: None },
                )
            }
            TerminalCommand::Label { name, label } => self.send(
                "PATCH",
                &format!("/terminals/{name}"),
                &Amendment { group: None, label: Some(label) },
            ),
            TerminalCommand::Show { name } => self.ask("GET", &format!("/terminals/{name}")),
            TerminalCommand::Retire { name } => self.ask("DELETE", &format!("/terminals/{name}")),
        }
    }

    fn task(self, command: TaskCommand) -> Result<()> {
        match command {
            TaskCommand::Launch(task) => {
                self.find_group(&task.task.group)?;
                self.send("POST", "/tasks", &task)
            }
            TaskCommand::List => self.list("/tasks", &[]),
            TaskCommand::Show { id } => self.ask("GET", &format!("/tasks/{id}")),
            TaskCommand::Stop { id } => self.ask("DELETE", &format!("/tasks/{id}")),
            TaskCommand::Estimate {
                id,
                window: Window { field, from, to, quantiles },
                by,
                time_zone,
                weigh,
                csv,
            } => {
                let route = if by.is_some() { "series" } else { "estimates" };
                let query = [
                    ("field", field),
                    ("from", from),
                    ("to", to),
                    ("quantiles", quantiles),
                    ("by", by),
                    ("time_zone", time_zone),
                    ("weigh", weigh),
                    ("csv", Some(csv.to_string())),
                ];
                self.ask("GET", &with_query(&format!("/tasks/{id}/{route}"), &query))
            }
        }
    }

    fn release(self, command: ReleaseCommand) -> Result<()> {
        match command {
            ReleaseCommand::Push(push) => self.push(push),
            ReleaseCommand::List => self.list("/releases", &[]),
            ReleaseCommand::Show { id } => self.ask("GET", &format!("/releases/{id}")),
            ReleaseCommand::Approve { id } => self.ask("POST", &format!("/releases/{id}/approve")),
            ReleaseCommand::Halt { id } => self.ask("POST", &format!("/releases/{id}/halt")),
            ReleaseCommand::Revert { place, to } => self.ask(
                "POST",
                &with_query(
                    &format!("/groups/{}/revert", place.group),
                    &[("to", to.map(|to| to.to_string()))],
                ),
            ),
            ReleaseCommand::Components => self.list("/components", &[]),
        }
    }

    fn push(
        self,
        Push { files, place, sign, settings, fresh, unchecked, note, rollout, halt_at, wait }: Push,
    ) -> Result<()> {
        let has_task = self.find_group(&place.group)?.is_some_and(|group| group.task > 0);
        let upload = |file: &PathBuf| {
            let path = format!("/components?sign={}", sign || file.to_string_lossy().starts_with("builtin:"));
            let answer = self
                .client
                .send("POST", &path, &builtin::read(file)?)
                .map_err(|error| error.context(file.display().to_string()))?;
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
        };
        let mut release: Release =
            self.client.call("POST", "/releases", &GuardedRelease { release: request, halt_at })?;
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

    fn group(self, command: GroupCommand) -> Result<()> {
        let path = |place: InGroup, rest| format!("/groups/{}{rest}", place.group);
        match command {
            GroupCommand::List => self.list("/groups", &[]),
            GroupCommand::Show(place) => self.ask("GET", &path(place, "")),
            GroupCommand::Prefer { place, alpha, beta } => {
                self.find_group(&place.group)?;
                self.send("PUT", &path(place, "/preference"), &Preference::new(alpha, beta)?)
            }
            GroupCommand::Watch { place, config } => {
                self.find_group(&place.group)?;
                let watch: serde_json::Value =
                    self.client.call("PUT", &path(place, "/watch"), &NewTimedWatch::read(&config)?)?;
                for warning in
                    watch["warnings"].as_array().into_iter().flatten().filter_map(|warning| warning.as_str())
                {
                    tracing::warn!("{warning}");
                }
                Ok(writeln!(self.out, "{watch}")?)
            }
            GroupCommand::Unwatch(place) => self.ask("DELETE", &path(place, "/watch")),
        }
    }

    fn trust(self, command: TrustCommand) -> Result<()> {
        let (root, new_root, revoke) = match command {
            TrustCommand::Show => return self.ask("GET", "/trust"),
            TrustCommand::NewKey => {
                return Ok(writeln!(
                    self.out,
                    "{}",
                    self.client.call::<PublicKey>("POST", "/trust/keys", &())?
                )?);
            }
            TrustCommand::Import { file } => {
                return self.send(
                    "POST",
                    "/trust",
                    &Envelope::decode(alpine_files::read_text(&file)?.as_bytes())?,
                );
            }
            TrustCommand::Rotate { root_key, new_root_key } => (root_key, new_root_key, false),
            TrustCommand::Revoke { root_key } => (root_key, None, true),
        };
        let root = alpine_files::read_secret_key(&root)?;
        let new_root = new_root.as_deref().map(alpine_files::read_secret_key).transpose()?;
        let TrustState { delegation: Delegation { trust: current, .. }, lost } = self.client.get("/trust")?;
        ensure!(current.root == root.public(), "this is not the fleet's root key, which is {}", current.root);
        let release = (!revoke).then(|| self.client.call("POST", "/trust/keys", &())).transpose()?;
        // Terminals that have versions from before a restore follow only the next after theirs.
        let last = current.version.max(lost) + 1;
        for version in current.version + 1..last {
            self.client.call::<Delegation>(
                "POST",
                "/trust",
                &Trust::delegate(version, release, &root, None),
            )?;
        }
        self.send("POST", "/trust", &Trust::delegate(last, release, &root, new_root.as_ref()))
    }

    fn author(self, command: AuthorCommand) -> Result<()> {
        match command {
            AuthorCommand::Add { name, key } => {
                self.send("POST", "/authors", &Author { name, key: alpine_files::read_public_key(&key)? })
            }
            AuthorCommand::List => self.list("/authors", &[]),
            AuthorCommand::Remove { key } => {
                self.ask("DELETE", &format!("/authors/{}", alpine_files::read_public_key(&key)?))
            }
        }
    }

    /// The group of this name. If there is none, it may be mistyped, and the operator is warned.
    fn find_group(&self, name: &Name) -> Result<Option<Group>> {
        let mut groups = Vec::new();
        self.client.list("/groups", &[], |group: Group| {
            groups.push(group);
            Ok(())
        })?;
        let found = groups.iter().find(|group| &group.name == name).cloned();
        if found.is_none() && name != &Name::default_group() {
            tracing::warn!("{}", Group::is_new(name, &groups));
        }
        Ok(found)
    }

    fn ask(self, method: &str, path: &str) -> Result<()> {
        let answer = self.client.send(method, path, &[])?;
        Ok(if answer == "null" { Ok(()) } else { writeln!(self.out, "{}", answer.trim_end()) }?)
    }

    fn send(self, method: &str, path: &str, body: &impl serde::Serialize) -> Result<()> {
        Ok(writeln!(self.out, "{}", self.client.send(method, path, &serde_json::to_vec(body)?)?)?)
    }

    fn list(self, path: &str, filters: &[(&str, Option<String>)]) -> Result<()> {
        self.client.list(path, filters, |item: Box<RawValue>| Ok(writeln!(self.out, "{item}")?))
    }
}

/// Parses `20%` or `0.2`.
fn share(text: &str) -> Result<f64, &'static str> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    number.trim().parse().map(|number: f64| number / whole).map_err(|_| "expected a share such as 20% or 0.2")
}

//! `alpine-edge group`.

use std::path::PathBuf;

use alpine_protocol::Preference;
use alpine_server::internal::fleet::watches::NewWatch;
use anyhow::Result;
use clap::Subcommand;

use super::{InGroup, Remote};

#[derive(Subcommand)]
pub(crate) enum GroupCommand {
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

impl Remote<'_> {
    pub(super) fn group(self, command: GroupCommand) -> Result<()> {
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
                    self.client.call("PUT", &path(place, "/watch"), &NewWatch::read(&config)?)?;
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
}

//! `alpine-edge publication`.

use anyhow::Result;
use clap::Subcommand;

use super::Remote;

#[derive(Subcommand)]
pub(crate) enum PublicationCommand {
    /// Lists what `task publish` has published, newest first
    List,
    /// Shows one publication
    Show { id: u32 },
    /// Withdraws one; whoever has read it still knows it
    Withdraw { id: u32 },
}

impl Remote<'_> {
    pub(super) fn publication(self, command: PublicationCommand) -> Result<()> {
        match command {
            PublicationCommand::List => self.list("/publications", &[]),
            PublicationCommand::Show { id } => self.ask("GET", &format!("/publications/{id}")),
            PublicationCommand::Withdraw { id } => self.ask("DELETE", &format!("/publications/{id}")),
        }
    }
}

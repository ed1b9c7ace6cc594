//! A group: the terminals that share a task, a release and feedback.

use alpine_diagnostics::spelling;
use alpine_protocol::{Name, Preference};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Fleet;
use crate::{
    refusal::OrInvalid,
    store::{Document, Session},
};

/// What a group should run. In each number, 0 means none.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Group {
    /// Its name.
    pub name: Name,
    /// Its task.
    pub task: u32,
    /// The release for all its terminals.
    pub live: u32,
    /// The release that its canaries are trying.
    pub trial: u32,
    /// The release that awaits approval.
    pub pending: u32,
    /// The counter of its feedback.
    pub feedback: u32,
    /// The α and β of its feedback.
    pub preference: Option<Preference>,
}

impl Document for Group {
    const KIND: &'static str = "group";
}

impl Group {
    /// The group called `name`, which is empty if it is new.
    pub(crate) fn load(session: &mut Session<'_>, name: &Name) -> Result<Self> {
        let empty = || Self {
            name: name.clone(),
            task: 0,
            live: 0,
            trial: 0,
            pending: 0,
            feedback: 0,
            preference: None,
        };
        Ok(session.get(name)?.unwrap_or_else(empty))
    }

    pub(crate) fn save(&self, session: &mut Session<'_>) -> Result<()> {
        if self.name != Name::default_group() && session.get::<Self>(&self.name)?.is_none() {
            let others = session.list::<Self>(None, u32::MAX)?;
            session.log(Some(&self.name), "group", Self::is_new(&self.name, &others))?;
        }
        session.put(&self.name, self)
    }

    /// Says that there was no group called `name`, and suggests the nearest of the `others`.
    pub fn is_new(name: &Name, others: &[Self]) -> String {
        let hint = spelling::suggestion(name.as_str(), others.iter().map(|other| other.name.as_str()));
        format!("the group `{name}` is a new one{hint}")
    }

    /// Sends the group new feedback.
    pub(crate) fn prefer(
        session: &mut Session<'_>,
        name: &Name,
        preference: Preference,
        cause: &str,
    ) -> Result<Self> {
        let old = Self::load(session, name)?;
        session.log(
            Some(name),
            "feedback",
            format_args!("α {:.2}, β {:.2}: {cause}", preference.alpha, preference.beta),
        )?;
        let group = Self { feedback: old.feedback + 1, preference: Some(preference), ..old };
        group.save(session).map(|()| group)
    }
}

impl Fleet {
    /// Sets a group's α and β by hand.
    pub fn prefer(&self, group: &Name, Preference { alpha, beta }: Preference) -> Result<Group> {
        let preference = Preference::new(alpha, beta).or_invalid()?;
        self.change(|session| Group::prefer(session, group, preference, "set by the operator"))
    }
}

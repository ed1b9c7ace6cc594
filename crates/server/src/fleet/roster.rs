//! Enrolling, moving and retiring terminals.

use std::time::Duration;

use alpine_privacy::unix_time;
use alpine_protocol::{Access, Enrolment, JoinToken, Name, Trust};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Delegation, Fleet, Group, restores, tasks};
use crate::{
    refusal::{OrMissing, check_text, require},
    store::{Dossier, Doubt, Numbers, Session},
};

const MAX_ENROLMENTS: usize = 20_000;
const MAX_VALIDITY: Duration = Duration::from_secs(10 * 366 * 86_400);

/// A request to enrol terminals, which names their group in any case.
#[derive(Debug, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct NewTerminals {
    /// Their names: up to 24 letters, digits, `-` and `_`
    #[arg(required = true)]
    pub names: Vec<Name>,
    /// Their group
    #[arg(long, default_value = "default")]
    #[serde(default = "Name::default_group")]
    pub group: Name,
    /// A description for people
    #[arg(long, default_value = "")]
    #[serde(default)]
    pub label: String,
}

/// A request to enrol terminals. One that is enrolled already keeps what is not given.
#[derive(Debug, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct Enrolling {
    /// Their names: up to 24 letters, digits, `-` and `_`
    #[arg(required = true)]
    pub names: Vec<Name>,
    /// Their group [default: the one that each is in, else `default`]
    #[arg(long)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<Name>,
    /// A description for people [default: the one that each has]
    #[arg(long, default_value = "", hide_default_value = true)]
    #[serde(default)]
    pub label: String,
    /// How long the tokens can be used to join, such as 2days [default: until they are used]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    #[serde(default, skip_serializing_if = "Option::is_none", with = "humantime_serde")]
    #[schema(value_type = Option<String>, example = "2days")]
    pub expires: Option<Duration>,
}

/// A change to a terminal. What is not given stays.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Amendment {
    /// Its new group.
    pub group: Option<Name>,
    /// Its new label.
    pub label: Option<String>,
}

/// How a terminal joins.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Invitation {
    /// The terminal.
    pub name: Name,
    /// Its join token, which is a secret.
    pub token: String,
    /// The command to run on it.
    pub command: String,
}

impl Fleet {
    /// Like [`Self::invite`], for a request that names the group.
    pub fn enrol(&self, NewTerminals { names, group, label }: &NewTerminals) -> Result<Vec<Invitation>> {
        self.invite(&Enrolling {
            names: names.clone(),
            group: Some(group.clone()),
            label: label.clone(),
            expires: None,
        })
    }

    /// Puts terminals on the roster. Enrolling one again gives it a new token and keeps its reports.
    pub fn invite(&self, request: &Enrolling) -> Result<Vec<Invitation>> {
        let Enrolling { names, label, expires, .. } = request;
        require!(
            (1..=MAX_ENROLMENTS).contains(&names.len()),
            "enrol 1 to {MAX_ENROLMENTS} terminals at a time"
        );
        require!(
            names.iter().collect::<std::collections::HashSet<_>>().len() == names.len(),
            "a name is given twice"
        );
        require!(expires.is_none_or(|expires| expires <= MAX_VALIDITY), "a token can last ten years at most");
        check_text("the label", label)?;
        self.change(|session| {
            let trust = Delegation::current(session)?.trust;
            require!(
                trust.version > 0,
                "the root key has delegated nothing yet; see `alpine-edge trust show`"
            );
            session.lock_identities()?;
            let named: Vec<_> = names.iter().take(5).map(|name| format!("`{name}`")).collect();
            let others = Some(names.len() - named.len()).filter(|&count| count > 0);
            let others = others.map(|count| format!(" and {count} more")).unwrap_or_default();
            session.log(
                request.group.as_ref(),
                "enrolled",
                format_args!("a join token for {}{others}", named.join(", ")),
            )?;
            names.iter().map(|name| self.invite_one(session, name, request, &trust)).collect()
        })
    }

    /// Moves a terminal to another group, or changes its label. It need not be online, or join again.
    pub fn amend(&self, name: &Name, Amendment { group, label }: Amendment) -> Result<()> {
        label.iter().try_for_each(|label| check_text("the label", label))?;
        self.change(|session| {
            session.lock_identities()?;
            let mut dossier = session.dossier(name)?.or_missing(format_args!("terminal `{name}`"))?;
            let group = group.unwrap_or_else(|| dossier.terminal.group.clone());
            relocate(session, &mut dossier, &group)?;
            if let Some(label) = &label {
                session.log(
                    Some(&group),
                    "labelled",
                    format_args!("the terminal `{name}` is labelled: {label}"),
                )?;
            }
            session.enrol(name, &group, label.as_ref().unwrap_or(&dossier.terminal.label))?;
            session.put_identities([(dossier.id, &dossier.identity)])
        })
    }

    /// Takes a terminal off the roster, and voids its token, key and password. Its stored reports stay.
    pub fn retire(&self, name: &Name) -> Result<()> {
        self.change(|session| {
            session.lock_identities()?;
            let mut dossier = session.dossier(name)?.or_missing(format_args!("terminal `{name}`"))?;
            dossier.identity.retire();
            session.put_identities([(dossier.id, &dossier.identity)])?;
            session.retire(name)?;
            session.log(None, "retired", format_args!("the terminal `{name}` is retired"))
        })
    }

    fn invite_one(
        &self,
        session: &mut Session<'_>,
        name: &Name,
        request: &Enrolling,
        trust: &Trust,
    ) -> Result<Invitation> {
        let known = session.any_dossier(name)?;
        let was = known.as_ref().map(|dossier| &dossier.terminal);
        let group =
            request.group.as_ref().or(was.map(|was| &was.group)).cloned().unwrap_or_else(Name::default_group);
        let label = was.filter(|_| request.label.is_empty()).map_or(&request.label, |was| &was.label);
        let first_seq = session.enrol(name, &group, label)?;
        let may_hold_lost_numbers = restores::may_have_forgotten(session, name)? && known.is_none();
        let mut dossier = match known {
            Some(dossier) => dossier,
            None => session.dossier(name)?.context("the terminal was not stored")?,
        };
        relocate(session, &mut dossier, &group)?;

        let identity = &mut dossier.identity;
        if may_hold_lost_numbers {
            let ceiling = Numbers { trust: trust.version, ..Numbers::default() };
            identity.lineage.begin_doubt(Doubt { ceiling, covers_reports: true });
        }
        let expires = request.expires.map(|validity| unix_time() + validity.as_secs());
        let offer = identity.invite(expires, dossier.terminal.last_seen.is_some());
        session.put_identities([(dossier.id, &*identity)])?;
        let authority = self.broker_authority.clone();
        let password = identity.password.clone().filter(|_| authority.is_some());
        let enrolment = Enrolment {
            terminal: name.clone(),
            group: identity.first_group.clone().unwrap_or(group),
            broker: self.broker.clone(),
            root: trust.root,
            trust: trust.version,
            first_seq,
        };
        let token = JoinToken { enrolment, access: Some(Access { offer, password, authority }) }.to_string();
        Ok(Invitation { name: name.clone(), command: format!("alpine-host join {token}"), token })
    }
}

/// Makes sure that there is a `group`, and notes in the dossier what it takes to move the terminal there.
///
/// A terminal checks the group that it first joined for good, and accepts only rising numbers. So it goes
/// on being instructed under that name, with numbers above any that its old group may have sent it.
fn relocate(session: &mut Session<'_>, dossier: &mut Dossier, group: &Name) -> Result<()> {
    if session.get::<Group>(group)?.is_none() {
        Group::load(session, group)?.save(session)?;
    }
    let Dossier { terminal, identity, position, .. } = dossier;
    if &terminal.group == group {
        return Ok(());
    }
    let old = Group::load(session, &terminal.group)?;
    let sent = Numbers {
        trust: 0,
        release: old.live.max(old.trial),
        task: tasks::numbers(session, old.task)?.into_iter().max().unwrap_or(0),
        feedback: old.feedback,
    };
    // What it says that it has counts only as far as this edge can have sent it.
    let newest = Numbers { trust: 0, feedback: 0, ..restores::newest(session)? };
    identity.lineage.raise_floor(sent.max(position.has.combine(newest, u32::min)));
    let first = identity.first_group.take().unwrap_or(old.name);
    identity.first_group = Some(first).filter(|first| first != group);
    let name = &terminal.name;
    session.log(
        Some(group),
        "moved",
        format_args!("the terminal `{name}` comes from the group `{}`", terminal.group),
    )
}

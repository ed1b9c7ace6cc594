//! Enrolling, moving and retiring terminals.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use alpine_protocol::{Access, Name, Trust, internal::JoinToken};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{change::Change, numbering, releases, replica::Replica};
use crate::internal::{
    lineage::Numbers,
    records::{Act, Group, Terminal},
    refusal::{OrMissing, Stale, check_text, require},
};

const MAX_ENROLMENTS: usize = 20_000;
const NAMES_IN_AN_EVENT: usize = 20;
const MAX_VALIDITY: Duration = Duration::from_secs(10 * 366 * 86_400);

pub struct Roster {
    pub(super) replica: Arc<Replica>,
    /// See [`Setup`](super::Setup).
    pub(super) broker: String,
    pub(super) broker_authority: Option<String>,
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

impl Roster {
    /// Puts terminals on the roster. Enrolling one again gives it a new token and keeps its reports.
    pub fn invite(&self, act: &Act, request: &Enrolling) -> Result<Vec<Invitation>> {
        self.enrol(act, request, false)
    }

    /// With `only_new`, it is refused if one of the names is in use.
    pub(crate) fn enrol(&self, act: &Act, request: &Enrolling, only_new: bool) -> Result<Vec<Invitation>> {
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
        self.replica.change(act, |change| {
            let trust = numbering::trust(change)?;
            require!(
                trust.version > 0,
                "the root key has delegated nothing yet; see `alpine-edge trust show`"
            );
            change.lock_identities()?;
            let in_use = names
                .iter()
                .filter_map(|name| change.terminal(name).transpose())
                .map(|terminal| Ok(terminal?.name));
            let in_use: Vec<_> =
                in_use.take(if only_new { NAMES_IN_AN_EVENT } else { 0 }).collect::<Result<_>>()?;
            ensure!(in_use.is_empty(), Stale(format!("already enrolled: {}", listed(&in_use))));

            let (mut invitations, mut by_group) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
            for name in names {
                let (group, invitation) = self.invite_one(change, name, request, &trust)?;
                by_group.entry(group).or_default().push(name.clone());
                invitations.push(invitation);
            }
            for (group, names) in &by_group {
                for names in names.chunks(NAMES_IN_AN_EVENT) {
                    change.log(
                        Some(group),
                        "enrolled",
                        format_args!("a join token for {}", listed(names)),
                    )?;
                }
            }
            Ok(invitations)
        })
    }

    /// Moves a terminal to another group, or changes its label. It need not be online, or join again.
    pub fn amend(&self, act: &Act, name: &Name, Amendment { group, label }: Amendment) -> Result<()> {
        label.iter().try_for_each(|label| check_text("the label", label))?;
        self.replica.change(act, |change| {
            change.lock_identities()?;
            let mut terminal = change.terminal(name)?.or_missing(format_args!("terminal `{name}`"))?;
            let group = group.unwrap_or_else(|| terminal.group.clone());
            relocate(change, &mut terminal, &group)?;
            label.iter().try_for_each(|label| log_label(change, &terminal, &group, label))?;
            change.enrol(name, &group, label.as_ref().unwrap_or(&terminal.label))?;
            change.put_identities([(terminal.id, &terminal.identity)])
        })
    }

    /// Takes a terminal off the roster, and voids its token, key and password. Its stored reports stay.
    pub fn retire(&self, act: &Act, name: &Name) -> Result<()> {
        self.replica.change(act, |change| {
            change.lock_identities()?;
            let terminal = change.terminal(name)?.or_missing(format_args!("terminal `{name}`"))?;
            change.log(Some(&terminal.group), "retired", format_args!("the terminal `{name}` is retired"))?;
            retire(change, terminal)
        })
    }

    fn invite_one(
        &self,
        change: &mut Change<'_>,
        name: &Name,
        request: &Enrolling,
        trust: &Trust,
    ) -> Result<(Name, Invitation)> {
        let known = change.terminal_ever(name)?;
        let (was, was_retired) = (known.as_ref(), known.is_some() && change.terminal(name)?.is_none());
        let group =
            request.group.as_ref().or(was.map(|was| &was.group)).cloned().unwrap_or_else(Name::default_group);
        let label = was.filter(|_| request.label.is_empty()).map_or(&request.label, |was| &was.label);
        was.iter().try_for_each(|was| log_label(change, was, &group, label))?;
        let first_seq = change.enrol(name, &group, label)?;
        let may_hold_lost_numbers = numbering::may_have_forgotten(change, name)? && known.is_none();
        let mut terminal = match known {
            Some(terminal) => terminal,
            None => change.terminal(name)?.context("the terminal was not stored")?,
        };
        relocate(change, &mut terminal, &group)?;

        let was_heard = terminal.last_seen().is_some();
        let identity = &mut terminal.identity;
        identity.is_vacant |= was_retired;
        if may_hold_lost_numbers {
            identity.lineage.doubt_all_but(trust.version);
        }
        let expires = request.expires.map(|validity| change.act.now + validity.as_secs());
        let offer = identity.invite(expires, was_heard);
        change.put_identities([(terminal.id, &*identity)])?;
        let authority = self.broker_authority.clone();
        let password = identity.password.clone().filter(|_| authority.is_some());
        let token = JoinToken {
            terminal: name.clone(),
            group: identity.first_group.clone().unwrap_or_else(|| group.clone()),
            broker: self.broker.clone(),
            root: trust.root,
            trust: trust.version,
            first_seq,
            access: Some(Access { offer, password, authority }),
        }
        .to_string();
        Ok((group, Invitation { name: name.clone(), command: format!("alpine-host join {token}"), token }))
    }
}

fn listed(names: &[Name]) -> String {
    names.iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}

/// Only if it is another than the terminal has.
fn log_label(change: &mut Change<'_>, terminal: &Terminal, group: &Name, label: &str) -> Result<()> {
    if label == terminal.label {
        return Ok(());
    }
    change.log(Some(group), "labelled", format_args!("the terminal `{}` is labelled: {label}", terminal.name))
}

pub(super) fn retire(change: &mut Change<'_>, mut terminal: Terminal) -> Result<()> {
    terminal.identity.retire();
    change.put_identities([(terminal.id, &terminal.identity)])?;
    change.retire(&terminal.name).map(drop)
}

/// Makes sure that there is a `group`, and notes in the terminal's identity what it takes to move it there.
fn relocate(change: &mut Change<'_>, terminal: &mut Terminal, group: &Name) -> Result<()> {
    let is_new = change.get::<Group>(group)?.is_none();
    if is_new {
        change.save_group(&Group::empty(group))?;
    }
    if &terminal.group == group {
        return Ok(());
    }
    let old = change.group(&terminal.group)?;
    let task = numbering::of_task(change, old.task)?.into_iter().max().unwrap_or(0);
    let sent = Numbers { trust: 0, release: old.live.max(old.trial), task, feedback: old.feedback };
    let has = terminal.position().has;
    terminal.identity.move_group([&old.name, group], has, sent, numbering::newest(change)?);
    if is_new {
        releases::inherit(change, group, &old)?;
    }
    change.log(
        Some(&old.name),
        "moved",
        format_args!("the terminal `{}` goes to the group `{group}`", terminal.name),
    )?;
    let new = change.group(group)?;
    let losses = [
        (old.live > 0 && new.live == 0, ", and goes back to the built-in components"),
        (old.task > 0 && new.task == 0, ", and has no task"),
    ];
    let losses: String = losses.into_iter().filter_map(|(is_lost, words)| is_lost.then_some(words)).collect();
    change.log(
        Some(group),
        "moved",
        format_args!("the terminal `{}` comes from the group `{}`{losses}", terminal.name, old.name),
    )
}

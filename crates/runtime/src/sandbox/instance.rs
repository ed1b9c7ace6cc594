//! A running component. After a trap it is restarted, with growing pauses.

use std::time::{Duration, Instant};

use alpine_diagnostics::{printable, spelling};
use alpine_protocol::ComponentSettings;
use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;
use wasmtime::{Store, Trap, component::InstancePre};

use super::{
    bindings::alpine::plugin::types,
    component::{Component, MISMATCH},
    error::flatten,
    guest::{Guest, Log},
    role::Role,
};

/// The most bytes that one call may copy out of a component: a model, and then some.
const MAX_COPY_BYTES: usize = 16 << 20;
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// How a component introduces itself.
#[derive(Debug, Clone, Serialize)]
pub struct About {
    /// The name that its settings are addressed to.
    pub name: String,
    /// Its own version.
    pub version: String,
    /// One line for people.
    pub summary: String,
}

/// A call that trapped, overran, failed or returned nonsense.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{component} failed: {cause}")]
pub struct Fault {
    component: String,
    cause: String,
}

/// The result of a call into a component: a trap, or else the component's own answer.
pub(super) type Called<T> = wasmtime::Result<Result<T, String>>;

/// One role's exported interface.
pub(super) trait Interface: Sized {
    const ROLE: Role;
    /// What `configure` takes besides the settings.
    type Context;
    /// What `configure` returns.
    type Configured;

    fn instantiate(linked: &InstancePre<Guest>, store: &mut Store<Guest>) -> wasmtime::Result<Self>;
    fn describe(&self, store: &mut Store<Guest>) -> wasmtime::Result<types::About>;
    #[expect(clippy::ptr_arg, reason = "the generated bindings take `&String`")]
    fn configure(
        &mut self,
        store: &mut Store<Guest>,
        settings: &String,
        context: &Self::Context,
    ) -> Called<Self::Configured>;
}

pub(super) struct Instance<I: Interface> {
    pub component: Component,
    pub about: About,
    settings: String,
    context: I::Context,
    store: Store<Guest>,
    /// `None` after a trap, which leaves the store unusable.
    interface: Option<I>,
    restart: Option<(Instant, Fault)>,
    pause: Duration,
}

impl<I: Interface> Instance<I> {
    pub(super) fn start(
        component: &Component,
        settings: &ComponentSettings,
        context: I::Context,
    ) -> Result<(Self, I::Configured)> {
        let refused = || format!("component {} is refused", component.origin());
        ensure!(
            component.role() == I::ROLE,
            "{} is a {}, not a {}",
            component.origin(),
            component.role(),
            I::ROLE
        );
        let (mut store, mut interface, about) =
            introduce::<I>(component, Log::default()).with_context(refused)?;
        let settings =
            serde_json::Value::Object(settings.get(&about.name).cloned().unwrap_or_default()).to_string();
        let configured =
            configure(component, &mut store, &mut interface, &settings, &context).with_context(refused)?;
        let component = component.clone();
        let interface = Some(interface);
        Ok((
            Self {
                component,
                about,
                settings,
                context,
                store,
                interface,
                restart: None,
                pause: Duration::ZERO,
            },
            configured,
        ))
    }

    /// Makes one call under the round's deadline.
    pub(super) fn call<T>(
        &mut self,
        call: impl FnOnce(&I, &mut Store<Guest>) -> Called<T>,
    ) -> Result<T, Fault> {
        let interface = match &self.interface {
            Some(interface) => interface,
            None => {
                let restarted = self.restart()?;
                self.interface.insert(restarted)
            }
        };
        let deadline = self.component.0.sandbox.limits().deadline;
        match timed(&self.component, &mut self.store, deadline, |store| call(interface, store)) {
            Ok(answer) => answer.map_err(|message| self.fault(message)),
            Err(trap) => Err(self.stop(&trap)),
        }
    }

    /// Starts the component afresh, so that it remembers no earlier call.
    pub(super) fn renew(&mut self) -> Result<(), Fault> {
        self.interface = Some(self.restart()?);
        Ok(())
    }

    pub(super) fn fault(&self, cause: impl ToString) -> Fault {
        Fault { component: self.label().into(), cause: printable(&cause.to_string(), 512) }
    }

    pub(super) fn label(&self) -> &str {
        &self.store.data().label
    }

    /// Bytes in use: linear memory, and loaded models.
    pub(super) fn memory(&self) -> (usize, usize) {
        (self.store.data().memory.linear, self.store.data().memory.models)
    }

    fn stop(&mut self, error: &anyhow::Error) -> Fault {
        let fault = self.fault(format_args!("{error:#}"));
        self.interface = None;
        if self.restart.as_ref().is_some_and(|(due, _)| due.elapsed() > 10 * MAX_PAUSE) {
            self.pause = Duration::ZERO;
        }
        self.restart = Some((Instant::now() + self.pause, fault.clone()));
        self.pause = (self.pause * 2).clamp(Duration::from_secs(1), MAX_PAUSE);
        fault
    }

    #[cold]
    fn restart(&mut self) -> Result<I, Fault> {
        if let Some((_, fault)) = self.restart.as_ref().filter(|(due, _)| Instant::now() < *due) {
            return Err(fault.clone());
        }
        let restarted = introduce::<I>(&self.component, self.store.data().log.clone()).and_then(
            |(mut store, mut interface, _)| {
                configure(&self.component, &mut store, &mut interface, &self.settings, &self.context)?;
                Ok((store, interface))
            },
        );
        let (store, interface) = restarted.map_err(|error| self.stop(&error))?;
        self.store = store;
        Ok(interface)
    }
}

pub(super) fn is_identifier(name: &str) -> bool {
    (1..=48).contains(&name.len())
        && name.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'))
}

/// Starts a component and asks who it is.
pub(super) fn introduce<I: Interface>(component: &Component, log: Log) -> Result<(Store<Guest>, I, About)> {
    let inner = &component.0;
    let limits = inner.sandbox.limits();
    let guest = Guest::new(format!("{} {}", I::ROLE, inner.origin), inner.assets.clone(), limits.memory, log);
    let mut store = Store::new(inner.linked.engine(), guest);
    store.limiter(|guest| &mut guest.memory);
    store.epoch_deadline_callback(|_| Ok(super::deadline::verdict()));
    store.set_hostcall_fuel(MAX_COPY_BYTES);

    let (interface, types::About { name, version, summary }) =
        timed(component, &mut store, limits.setup_deadline(), |store| {
            let interface = I::instantiate(&inner.linked, store)?;
            interface.describe(store).map(|about| (interface, about))
        })?;
    ensure!(
        is_identifier(&name),
        "its name {:?} must be 1 to 48 of a-z, 0-9, `-` and `_`",
        printable(&name, 64)
    );
    store.data_mut().label = format!("{} `{name}` ({})", I::ROLE, inner.origin);
    Ok((
        store,
        interface,
        About { name, version: printable(&version, 32), summary: printable(&summary, 256) },
    ))
}

/// Marks an error as a mismatch between a component's exports and the WIT.
pub(super) fn mismatch(error: wasmtime::Error) -> wasmtime::Error {
    error.context(MISMATCH)
}

fn configure<I: Interface>(
    component: &Component,
    store: &mut Store<Guest>,
    interface: &mut I,
    settings: &String,
    context: &I::Context,
) -> Result<I::Configured> {
    let deadline = component.0.sandbox.limits().setup_deadline();
    timed(component, store, deadline, |store| interface.configure(store, settings, context))?.map_err(
        |message| anyhow!("`configure` failed: {}", spelling::with_suggestion(&printable(&message, 1024))),
    )
}

fn timed<T>(
    component: &Component,
    store: &mut Store<Guest>,
    deadline: Duration,
    call: impl FnOnce(&mut Store<Guest>) -> wasmtime::Result<T>,
) -> Result<T> {
    let running = component.0.sandbox.0.ticker.run(deadline);
    store.set_epoch_deadline(running.ticks);
    match call(store) {
        Ok(value) if !running.overran() => Ok(value),
        Err(error) if error.downcast_ref() != Some(&Trap::Interrupt) => Err(flatten(error)),
        _ => Err(anyhow!("it overran its deadline of {} ms", deadline.as_millis())),
    }
}

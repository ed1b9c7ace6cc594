//! An empty WASI 0.2, so that what ordinary toolchains emit can start.
//!
//! It is written out here, rather than configured from a full implementation, so that the host
//! holds no code by which a component could reach a file, a socket or the environment. Output goes
//! to the component's log, and the clocks count calls instead of time.

use rand::Rng;
use wasmtime::{
    Result, StoreContextMut, bail,
    component::{
        Linker, Resource, ResourceType, Type, Val,
        types::{ComponentFunc, ComponentItem},
    },
    ensure,
};

use super::{
    bindings::alpine::plugin::log::{Host as _, Level},
    guest::Guest,
};

const MAX_HANDLES: usize = 1024;
const MAX_TRANSFER_BYTES: u64 = 4096;
const CLOCK_STEP_NS: u64 = 1_000_000;

/// Every WASI resource: none of them refers to anything.
struct Handle;

pub(super) fn is_answered(import: &str) -> bool {
    import.starts_with("wasi:") && import.contains("@0.2.")
}

/// Defines the interface `import` with whichever items the component expects of it.
pub(super) fn link(linker: &mut Linker<Guest>, import: &str, item: &ComponentItem) -> Result<()> {
    let ComponentItem::ComponentInstance(interface) = item else { bail!("`{import}` is not an interface") };
    let engine = linker.engine().clone();
    let mut instance = linker.instance(import)?;
    let unversioned = import.split('@').next().unwrap_or(import);
    for (name, export) in interface.exports(&engine) {
        match export.ty {
            ComponentItem::Resource(_) => {
                instance.resource(name, ResourceType::host::<Handle>(), |mut store, _| {
                    store.data_mut().wasi.handles = store.data().wasi.handles.saturating_sub(1);
                    Ok(())
                })?
            }
            ComponentItem::ComponentFunc(_) => {
                let function = format!("{unversioned}#{}", name.rsplit(']').next().unwrap_or(name));
                instance.func_new(name, move |store, signature, params, results| {
                    let answer = answer(store, &function, &signature, params)?;
                    results.iter_mut().zip(answer).for_each(|(result, answer)| *result = answer);
                    Ok(())
                })?;
            }
            _ => {}
        }
    }
    Ok(())
}

fn answer(
    mut store: StoreContextMut<'_, Guest>,
    function: &str,
    signature: &ComponentFunc,
    params: &[Val],
) -> Result<Option<Val>> {
    release_handles(&mut store, params)?;
    let ok = |value: Option<Val>| Val::Result(Ok(value.map(Box::new)));
    let err = |value: Val| Val::Result(Err(Some(Box::new(value))));
    let guest = store.data_mut();
    let (interface, name) = function.split_once('#').unwrap_or_default();

    Ok(Some(match (interface, name, params, signature.results().next()) {
        ("wasi:cli/exit", ..) => bail!("it exited"),
        ("wasi:cli/environment" | "wasi:filesystem/preopens", .., Some(Type::List(_))) => {
            Val::List(Vec::new())
        }
        (.., Some(Type::Option(_))) => Val::Option(None),
        (.., Some(Type::Own(_))) if !interface.starts_with("wasi:http") => {
            guest.wasi.handles += 1;
            ensure!(guest.wasi.handles <= MAX_HANDLES, "it holds more than {MAX_HANDLES} WASI handles");
            Val::Resource(Resource::<Handle>::new_own(0).try_into_resource_any(store)?)
        }

        (_, "output-stream.check-write", ..) => ok(Some(Val::U64(MAX_TRANSFER_BYTES))),
        (_, "output-stream.flush" | "output-stream.blocking-flush", ..) => ok(None),
        (_, "output-stream.write" | "output-stream.blocking-write-and-flush", [_, Val::List(bytes)], _) => {
            print(guest, bytes);
            ok(None)
        }
        ("wasi:io/streams", ..) => err(Val::Variant("closed".into(), None)),
        (_, "pollable.ready", ..) => Val::Bool(true),
        (_, "pollable.block", ..) => return Ok(None),
        ("wasi:io/poll", "poll", [Val::List(pollables)], _) => {
            Val::List((0..pollables.len() as u32).map(Val::U32).collect())
        }

        ("wasi:clocks/monotonic-clock" | "wasi:clocks/wall-clock", .., Some(result)) => {
            guest.wasi.clock_ns += CLOCK_STEP_NS;
            let ns = if name == "now" { guest.wasi.clock_ns } else { CLOCK_STEP_NS };
            let datetime = [
                ("seconds", Val::U64(ns / 1_000_000_000)),
                ("nanoseconds", Val::U32((ns % 1_000_000_000) as u32)),
            ];
            if matches!(result, Type::U64) {
                Val::U64(ns)
            } else {
                Val::Record(datetime.map(|(k, v)| (k.into(), v)).into())
            }
        }

        (_, "get-random-u64" | "get-insecure-random-u64", ..) => Val::U64(rand::rng().random()),
        (_, "insecure-seed", ..) => Val::Tuple(vec![Val::U64(0), Val::U64(0)]),
        (_, "get-random-bytes" | "get-insecure-random-bytes", &[Val::U64(count)], _)
            if count <= 16 * MAX_TRANSFER_BYTES =>
        {
            Val::List((0..count).map(|_| Val::U8(rand::rng().random())).collect())
        }

        (.., Some(Type::Result(_))) if interface.starts_with("wasi:sockets") => {
            err(Val::Enum("access-denied".into()))
        }
        _ => bail!("it called `{function}`, which a terminal does not offer"),
    }))
}

/// Handles that are passed to the host must be given back before the call returns.
fn release_handles(store: &mut StoreContextMut<'_, Guest>, values: &[Val]) -> Result<()> {
    values.iter().try_for_each(|value| match value {
        Val::Resource(handle) => handle.try_into_resource::<Handle>(&mut *store).map(drop),
        Val::List(items) => release_handles(store, items),
        _ => Ok(()),
    })
}

fn print(guest: &mut Guest, bytes: &[Val]) {
    for byte in bytes {
        match *byte {
            Val::U8(b'\n') => {
                let line = std::mem::take(&mut guest.wasi.line);
                guest.write(Level::Info, String::from_utf8_lossy(&line).into());
            }
            Val::U8(byte) if guest.wasi.line.len() < MAX_TRANSFER_BYTES as usize => {
                guest.wasi.line.push(byte)
            }
            _ => {}
        }
    }
}

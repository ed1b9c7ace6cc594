//! wasmtime has an error type of its own.

pub(super) fn flatten(error: wasmtime::Error) -> anyhow::Error {
    anyhow::anyhow!("{}", alpine_diagnostics::printable(&format!("{error:#}"), 1024))
}

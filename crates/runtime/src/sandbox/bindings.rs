//! The host's side of WIT 1.0.

wasmtime::component::bindgen!({
    path: "../../wit/1.0.0",
    inline: "package alpine:host;
        world roles {
            include alpine:plugin/imports@1.0.0;
            export alpine:plugin/scorer@1.0.0;
            export alpine:plugin/fusion@1.0.0;
            export alpine:plugin/policy@1.0.0;
            export alpine:plugin/mechanism@1.0.0;
        }",
    with: { "alpine:plugin/inference.model": crate::inference::Model },
});

"""Writes a Rust program that uses every public item of a release, with that release's signatures.

    python3 tests/api/from_rustdoc.py CHECKOUT > tests/api/release_0_1.rs

CHECKOUT is a checkout of the release. It is built, and described by rustdoc as JSON.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Json = dict[str, Any]

CRATES = ["alpine-protocol", "alpine-host", "alpine-edge", "alpine-kit"]
# rustdoc gives where a foreign item is defined, which may be a private module. These are the public ones.
PUBLIC_HOMES = {
    "alloc::collections::btree::map": "std::collections",
    "std::collections::hash::map": "std::collections",
    "std::io::error": "std::io",
    "std::sync::poison::mutex": "std::sync",
    "core::net::socket_addr": "std::net",
    "core::iter::traits::iterator": "std::iter",
    "core::iter::traits::collect": "std::iter",
    "core::iter::traits::double_ended": "std::iter",
    "core::ops::function": "std::ops",
    "core::ops::range": "std::ops",
    "core::str::traits": "std::str",
    "serde_core::ser": "serde",
    "serde_core::de": "serde::de",
    "serde_json::error": "serde_json",
    "serde_json::map": "serde_json",
    "serde_json::value": "serde_json",
    "clap_builder::builder::command": "clap",
    "clap_builder::derive": "clap",
    "clap_complete::aot::shells::shell": "clap_complete",
    "rand::rng": "rand",
    "rand::rngs::std": "rand::rngs",
    "candle_core::tensor": "candle_core",
    "candle_core::variable": "candle_core",
    "candle_core::error": "candle_core",
    "tokio::sync::mpsc::bounded": "tokio::sync::mpsc",
    "rumqttc::client": "rumqttc",
    "rumqttc::mqttbytes::v5::publish": "rumqttc",
    "mqttbytes_core::qos": "rumqttc",
    "detector::family": "detector",
}
# Markers that the compiler derives, and that no program names.
UNNAMED_TRAITS = {
    "StructuralPartialEq",
    "Freeze",
    "UnsafeUnpin",
    "Unpin",
    "UnwindSafe",
    "RefUnwindSafe",
    "ComposeSchema",
}

HEADER = """//! Uses every public item of release 0.1, with that release's signatures, fields, variants and traits.
//! It passes by compiling. `from_rustdoc.py` wrote it, and it is never edited.
#![allow(dead_code, unused_imports, unused_parens, missing_docs, clippy::all)]
"""


def run(command: list[str], checkout: Path, env: dict[str, str] | None = None) -> str:
    environment = os.environ | (env or {})
    return subprocess.run(command, cwd=checkout, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def describe(checkout: Path) -> Iterator[Json]:
    """rustdoc's JSON for each crate, made against the libraries of one ordinary build."""
    messages = map(json.loads, run(["cargo", "build", "--locked", "--message-format=json"], checkout).splitlines())
    built = [m for m in messages if m["reason"] == "compiler-artifact" and "lib" in m["target"]["kind"]]
    # A crate that build scripts use too is built twice, and for them without optimisation.
    built.sort(key=lambda artifact: artifact["profile"]["opt_level"])
    libraries = {artifact["package_id"]: artifact["filenames"][0] for artifact in built}
    metadata = json.loads(run(["cargo", "metadata", "--locked", "--format-version=1"], checkout))
    for name in CRATES:
        package = next(package for package in metadata["packages"] if package["name"] == name)
        node = next(node for node in metadata["resolve"]["nodes"] if node["id"] == package["id"])
        folder = Path(package["manifest_path"]).parent
        crate = name.replace("-", "_")
        with tempfile.TemporaryDirectory() as out:
            command = ["rustdoc", str(folder / "src/lib.rs"), "--crate-name", crate, "--edition=2024", "--out-dir", out]
            command += ["-Zunstable-options", "--output-format=json", "--cap-lints=allow"]
            command += ["-L", f"{metadata['target_directory']}/debug/deps"]
            for dependency in node["deps"]:
                if dependency["pkg"] in libraries:
                    command += ["--extern", f"{dependency['name']}={libraries[dependency['pkg']]}"]
            env = {"RUSTC_BOOTSTRAP": "1", "CARGO_MANIFEST_DIR": str(folder), "CARGO_PKG_VERSION": package["version"]}
            run(command, checkout, env)
            yield json.loads((Path(out) / f"{crate}.json").read_text())


class Unnameable(Exception):
    """A type that a signature shows, but that no path reaches."""


class Crate:
    """One crate's public items, and Rust that uses them."""

    def __init__(self, description: Json, homes: dict[str, str]) -> None:
        self.index: Json = description["index"]
        self.paths: Json = description["paths"]
        self.homes = homes
        self.this = ""
        root = self.index[str(description["root"])]
        self.items = list(self.walk(root, root["name"]))
        for path, item in self.items:
            homes.setdefault("::".join(self.paths[str(item["id"])]["path"]), path)

    def walk(self, module: Json, prefix: str) -> Iterator[tuple[str, Json]]:
        for item in self.members(module["inner"]["module"]["items"]):
            name = item["name"]
            if "use" in item["inner"]:
                name = item["inner"]["use"]["name"]
                item = self.index[str(item["inner"]["use"]["id"])]
            yield f"{prefix}::{name}", item
            if "module" in item["inner"]:
                yield from self.walk(item, f"{prefix}::{name}")

    def members(self, ids: list[int | None]) -> list[Json]:
        return [self.index[str(id)] for id in ids if str(id) in self.index]

    def uses(self) -> Iterator[str]:
        for path, item in self.items:
            ((kind, inner),) = item["inner"].items()
            yield f"const _: () = {{ use {path} as _; }};"
            if kind == "function":
                yield self.call(path, inner, [])
            elif kind in ("constant", "static"):
                yield f"const _: () = {{ fn value() {{ let _: &{self.type(inner['type'])} = &{path}; }} }};"
            elif kind in ("struct", "enum"):
                yield from self.data(path, inner)
            elif kind == "trait":
                yield self.implementation(path, inner)

    def data(self, path: str, inner: Json) -> Iterator[str]:
        """Takes a struct or an enum apart, and uses its methods and traits."""
        parameters = inner["generics"]["params"]
        self.this = path + self.angled([parameter["name"] for parameter in parameters])
        if "variants" in inner:
            members = self.members(inner["variants"])
            variants = [(f"{path}::{member['name']}", member["inner"]["variant"]["kind"]) for member in members]
        else:
            variants = [(path, inner["kind"])]
        arms = " ".join(self.arm(name, kind) for name, kind in variants)
        generics = self.angled([self.parameter(parameter) for parameter in parameters])
        yield f"const _: () = {{ fn parts{generics}(value: {self.this}) {{ match &value {{ {arms} }} }} }};"

        traits = []
        for block in (item["inner"]["impl"] for item in self.members(inner["impls"])):
            if block["trait"] is None:
                self.this = self.type(block["for"])
                for member in self.members(block["items"]):
                    yield self.member(member, block["generics"]["params"])
            elif not (parameters or block["blanket_impl"] or block["is_negative"]):
                is_own = self.type(block["for"]) == self.type_path(path)
                if is_own and block["trait"]["path"].split("::")[-1] not in UNNAMED_TRAITS:
                    traits.append(self.named(block["trait"]))
        if traits:
            bounds = " + ".join(sorted(traits)).replace("serde::de::Deserialize<'de>", "serde::de::DeserializeOwned")
            yield f"const _: () = {{ fn has<T: {bounds}>() {{}} fn traits() {{ has::<{path}>() }} }};"

    def type_path(self, path: str) -> str:
        item = next(item for known, item in self.items if known == path)
        return self.homes["::".join(self.paths[str(item["id"])]["path"])]

    def arm(self, name: str, kind: Json | str) -> str:
        """A pattern that has `..` only if the release had private fields."""
        if isinstance(kind, str):
            return f"{name} => {{}}"
        ((form, body),) = kind.items()
        ids = body if form == "tuple" else body["fields"]
        is_partial = None in ids if form == "tuple" else body["has_stripped_fields"]
        fields = self.members(ids)
        pattern = [f"{field['name']}: field_{field['name']}" for field in fields] + [".."] * is_partial
        checks = " ".join(self.field(field) for field in fields)
        return f"{name} {{ {', '.join(pattern)} }} => {{ {checks} }}"

    def field(self, field: Json) -> str:
        try:
            return f"let _: &{self.type(field['inner']['struct_field'])} = field_{field['name']};"
        except Unnameable:
            return f"let _ = field_{field['name']};"

    def member(self, member: Json, outer: list[Json]) -> str:
        path = f"<{self.this}>::{member['name']}"
        if "function" in member["inner"]:
            return self.call(path, member["inner"]["function"], outer)
        generics = self.angled([self.parameter(parameter) for parameter in outer])
        kind = self.type(member["inner"]["assoc_const"]["type"])
        return f"const _: () = {{ fn value{generics}() -> {kind} {{ {path} }} }};"

    def call(self, path: str, function: Json, outer: list[Json]) -> str:
        """A function with the same signature, which calls the one at `path`."""
        named = [p for p in outer + function["generics"]["params"] if not p["kind"].get("type", {}).get("is_synthetic")]
        named.sort(key=lambda parameter: "lifetime" not in parameter["kind"])
        inputs = [self.type(kind) for _, kind in function["sig"]["inputs"]]
        output = self.type(function["sig"]["output"]) if function["sig"]["output"] else "()"
        generics = [self.parameter(parameter) for parameter in named]
        # Outside an `impl` block, what borrows from `&self` has to say so.
        if inputs and function["sig"]["inputs"][0][0] == "self" and inputs[0].startswith("&") and inputs[0][1] != "'":
            generics.insert(0, "'this")
            inputs[0] = f"&'this {inputs[0][1:]}"
            output = output.replace("'_", "'this").replace("&", "&'this ").replace("&'this '", "&'")
        types = [parameter["name"] for parameter in function["generics"]["params"] if parameter in named]
        turbofish = self.angled([name for name in types if not name.startswith("'")])
        arguments = [f"a{index}" for index in range(len(inputs))]
        declared = ", ".join(f"{name}: {kind}" for name, kind in zip(arguments, inputs, strict=True))
        body = f"{path}{'::' if turbofish else ''}{turbofish}({', '.join(arguments)})"
        return f"const _: () = {{ fn call{self.angled(generics)}({declared}) -> {output} {{ {body} }} }};"

    def implementation(self, path: str, trait: Json) -> str:
        """Implements the trait with only the items that the release required."""
        self.this = "Self"
        items = []
        for member in self.members(trait["items"]):
            ((kind, inner),) = member["inner"].items()
            if kind == "assoc_const":
                items.append(f'const {member["name"]}: {self.type(inner["type"])} = "";')
            elif not inner["has_body"]:
                inputs = ", ".join(f"{name}: {self.type(kind)}" for name, kind in inner["sig"]["inputs"])
                result = self.type(inner["sig"]["output"])
                items.append(f"#[allow(unused)] fn {member['name']}({inputs}) -> {result} {{ unreachable!() }}")
        generics = self.angled([parameter["name"] for parameter in trait["generics"]["params"]])
        own = "#[derive(serde::Serialize, serde::Deserialize)] struct Own;"
        return f"const _: () = {{ {own} impl{generics} {path}{generics} for Own {{ {' '.join(items)} }} }};"

    def parameter(self, parameter: Json) -> str:
        ((kind, inner),) = parameter["kind"].items()
        if kind == "const":
            return f"const {parameter['name']}: {self.type(inner['type'])}"
        bounds = self.bounds(inner["bounds"]) if kind == "type" else ""
        return f"{parameter['name']}: {bounds}" if bounds else str(parameter["name"])

    def bounds(self, bounds: list[Json]) -> str:
        named = [self.named(b["trait_bound"]["trait"]) if "trait_bound" in b else b.get("outlives") for b in bounds]
        return " + ".join(bound for bound in named if bound)

    def named(self, reference: Json) -> str:
        definition = self.paths.get(str(reference["id"]), {"path": ["alpine_unlisted"]})["path"]
        path = "::".join(definition)
        if path.startswith("alpine_"):
            if path not in self.homes:
                raise Unnameable(path)
            path = self.homes[path]
        else:
            home = "::".join(definition[:-1])
            home = PUBLIC_HOMES.get(home, home.replace("alloc::", "std::"))
            path = f"{home}::{definition[-1]}"
        return path + self.arguments(reference["args"])

    def arguments(self, arguments: Json | None) -> str:
        if arguments is None:
            return ""
        if "parenthesized" in arguments:
            call = arguments["parenthesized"]
            output = f" -> {self.type(call['output'])}" if call["output"] else ""
            return f"({', '.join(map(self.type, call['inputs']))}){output}"
        angled = arguments["angle_bracketed"]
        listed = [a["lifetime"] if "lifetime" in a else self.type(a["type"]) for a in angled["args"]]
        listed += [f"{c['name']} = {self.type(c['binding']['equality']['type'])}" for c in angled["constraints"]]
        return self.angled(listed)

    def type(self, description: Json) -> str:
        ((kind, inner),) = description.items()
        match kind:
            case "resolved_path":
                return self.named(inner)
            case "generic":
                return self.this if inner == "Self" else str(inner)
            case "primitive":
                return str(inner)
            case "tuple":
                return f"({''.join(f'{self.type(part)}, ' for part in inner)})"
            case "slice":
                return f"[{self.type(inner)}]"
            case "array":
                return f"[{self.type(inner['type'])}; {inner['len']}]"
            case "borrowed_ref":
                lifetime = f"{inner['lifetime']} " if inner["lifetime"] else ""
                return f"&{lifetime}{'mut ' if inner['is_mutable'] else ''}{self.type(inner['type'])}"
            case "impl_trait":
                return f"impl {self.bounds(inner)}"
            case "dyn_trait":
                return f"dyn {' + '.join(self.named(bound['trait']) for bound in inner['traits'])}"
        raise ValueError(f"a {kind} is not handled")

    @staticmethod
    def angled(parts: list[str]) -> str:
        return f"<{', '.join(parts)}>" if parts else ""


def main() -> None:
    homes: dict[str, str] = {}
    crates = [Crate(description, homes) for description in describe(Path(sys.argv[1]))]
    print(HEADER)
    for crate in crates:
        print("\n".join(crate.uses()))


if __name__ == "__main__":
    main()

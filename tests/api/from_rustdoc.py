"""Writes a Rust program that uses every public item of a release, with that release's signatures.

    python3 tests/api/from_rustdoc.py CHECKOUT 0.2 > tests/api/release_0_2.rs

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

# Members of the workspace that are not released.
TOOLING = {"alpine-tests", "xtask"}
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
    "jiff::tz::timezone": "jiff::tz",
    "std::collections::hash::set": "std::collections",
    "alloc::collections::btree::set": "std::collections",
    "rumqttc::mqttbytes::v5::connect": "rumqttc",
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

HEADER = """//! Uses every public item of release {}, with that release's signatures, fields, variants and traits.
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
    # A crate that build scripts use too is built twice: for them with fewer features or less optimisation.
    built.sort(key=lambda artifact: (len(artifact["features"]), artifact["profile"]["opt_level"]))
    libraries = {artifact["package_id"]: artifact["filenames"][0] for artifact in built}
    metadata = json.loads(run(["cargo", "metadata", "--locked", "--format-version=1"], checkout))
    for package in metadata["packages"]:
        name = package["name"]
        if package["id"] not in metadata["workspace_members"] or name in TOOLING:
            continue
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
        # Each path that re-exports another crate's item, and where that is defined.
        self.borrowed: dict[str, str] = {}
        root = self.index[str(description["root"])]
        self.name: str = root["name"]
        self.items = list(self.walk(root, self.name))
        homes[self.name] = self.name
        for path, item in self.items:
            homes.setdefault(self.definition(item["id"]), path)

    def definition(self, id: int) -> str:
        return "::".join(self.paths[str(id)]["path"])

    def walk(self, module: Json, prefix: str) -> Iterator[tuple[str, Json]]:
        for item in self.members(module["inner"]["module"]["items"]):
            name = item["name"]
            if use := item["inner"].get("use"):
                name = "*" if use["is_glob"] else use["name"]
                if str(use["id"]) not in self.index:
                    self.borrowed[f"{prefix}::{name}"] = self.definition(use["id"])
                    continue
                item = self.index[str(use["id"])]
            path = prefix if name == "*" else f"{prefix}::{name}"
            if name != "*":
                yield path, item
            if "module" in item["inner"]:
                yield from self.walk(item, path)

    def second_paths(self, first_paths: list[str]) -> Iterator[str]:
        """Imports all that it re-exports from other crates, with all that is in a re-exported module."""
        for path, definition in self.borrowed.items():
            home = self.homes.get(definition)
            if home is None:
                yield f"const _: () = {{ use {path} as _; }};"
                continue
            inside = [other.removeprefix(home) for other in first_paths if other.startswith(f"{home}::")]
            for rest in [""] * (not path.endswith("*")) + inside:
                yield f"const _: () = {{ use {path.removesuffix('::*')}{rest} as _; }};"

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
            elif kind == "type_alias" and not inner["generics"]["params"]:
                yield f"const _: () = {{ fn same(value: {path}) -> {self.type(inner['type'])} {{ value }} }};"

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
            bounds = bounds.replace("core::convert::From<&", "for<'a> core::convert::From<&'a ")
            yield f"const _: () = {{ fn has<T: {bounds}>() {{}} fn traits() {{ has::<{path}>() }} }};"

    def type_path(self, path: str) -> str:
        item = next(item for known, item in self.items if known == path)
        return self.homes[self.definition(item["id"])]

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
        kind = self.type(member["inner"]["assoc_const"]["type"]).replace("&str", "&'static str")
        return f"const _: () = {{ fn value{generics}() -> {kind} {{ {path} }} }};"

    def call(self, path: str, function: Json, outer: list[Json]) -> str:
        """A function with the same signature, which calls the one at `path`."""
        named = [p for p in outer + function["generics"]["params"] if not p["kind"].get("type", {}).get("is_synthetic")]
        named.sort(key=lambda parameter: "lifetime" not in parameter["kind"])
        inputs = [self.type(kind) for _, kind in function["sig"]["inputs"]]
        try:
            output, end = self.type(function["sig"]["output"]) if function["sig"]["output"] else "()", ""
        except Unnameable:
            output, end = "()", ";"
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
        keyword = "fn"
        if function["header"]["is_async"]:
            keyword, end = "async fn", f".await{end}"
        return f"const _: () = {{ {keyword} call{self.angled(generics)}({declared}) -> {output} {{ {body}{end} }} }};"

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
    first_paths = [path for crate in crates for path in [*dict(crate.items), *crate.borrowed]]
    print(HEADER.format(sys.argv[2]))
    for crate in crates:
        print("\n".join([*crate.uses(), *crate.second_paths(first_paths)]))


if __name__ == "__main__":
    main()

//! Components through a real OCI registry, with `skopeo` as another client.

use std::{fs, net::TcpStream, path::PathBuf};

use alpine_protocol::{Digest, component};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    free_port,
    inputs::flat_policy,
    process::{Process, Scratch},
    tool, until,
};
use serde_json::json;

/// The user `author` with the password `secret`: as bcrypt, and as Docker stores it.
const HTPASSWD: &str = "author:$2b$05$abcdefghijklmnopqrstuuOQiyCxlgf/oeuTqixKmWdcYUh4Hjl0a";
const STORED_LOGIN: &str = "YXV0aG9yOnNlY3JldA==";

struct Registry {
    _process: Process,
    host: String,
}

impl Registry {
    /// Starts a registry that wants a password, and stores that in the folder `docker`. `p.wasm` is a signed policy.
    fn start(scratch: &Scratch, http: &str) -> Option<Self> {
        tool("docker-registry")?;
        let host = format!("127.0.0.1:{}", free_port());
        scratch.write("htpasswd", HTPASSWD);
        scratch.write(
            "registry.yml",
            format!(
                "version: 0.1\nstorage: {{filesystem: {{rootdirectory: {}}}}}\nhttp: {{addr: '{host}', {http}}}\n\
                 auth: {{htpasswd: {{realm: test, path: htpasswd}}}}",
                scratch.path("registry").display()
            ),
        );
        scratch.run("mkdir docker");
        scratch.write("docker/config.json", json!({"auths": {&host: {"auth": STORED_LOGIN}}}).to_string());
        scratch.write("p.wasm", flat_policy(1.0));
        scratch.run("alpine-kit keygen author; alpine-kit sign p.wasm --key author.key");
        let process = scratch.start("docker-registry serve registry.yml");
        until("the registry listens", || TcpStream::connect(&host).is_ok());
        Some(Self { _process: process, host })
    }
}

/// Where the registry keeps a blob.
fn stored(scratch: &Scratch, digest: &str) -> PathBuf {
    scratch.path(&format!("registry/docker/registry/v2/blobs/sha256/{}/{digest}/data", &digest[..2]))
}

fn kit(arguments: &str) -> String {
    format!("DOCKER_CONFIG=docker alpine-kit {arguments}")
}

#[test]
fn a_signed_component_goes_through_a_registry_and_skopeo_to_a_terminal() {
    let Some(_) = tool("skopeo") else { return };
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let scratch = &fleet.scratch;
    let Some(Registry { host, _process }) = Registry::start(scratch, "") else { return };
    let pinned = scratch.run(&kit(&format!("push p.wasm oci://{host}/team/flat:1"))).stdout;
    let digest = pinned.trim().split_once('@').unwrap().1;

    let inspect =
        format!("skopeo inspect --tls-verify=false --creds author:secret --raw docker://{host}/team/flat:1");
    let manifest = scratch.run(&inspect);
    assert_eq!(format!("sha256:{}", Digest::of(manifest.stdout.as_bytes())), digest);
    let manifest = manifest.json();
    assert_eq!(manifest["config"]["mediaType"], "application/vnd.wasm.config.v0+json");
    assert_eq!(manifest["layers"][0]["mediaType"], "application/wasm");
    let config = scratch.run(&format!("{inspect} --config")).json();
    assert!(config["architecture"] == "wasm" && config["os"] == "wasip2", "{config}");
    assert_eq!(config["layerDigests"], json!([manifest["layers"][0]["digest"]]));
    assert_eq!(
        config["component"]["exports"],
        json!([
            "alpine:plugin/policy@1.0.0",
            "alpine:plugin/direct-policy@1.1.0",
            "alpine:plugin/planner@1.2.0"
        ])
    );

    let copy = "skopeo --insecure-policy copy --authfile docker/config.json --src-tls-verify=false --dest-tls-verify=false";
    scratch.run(&format!(
        "{copy} docker://{host}/team/flat:1 oci:layout:1; {copy} oci:layout:1 docker://{host}/mirror:1"
    ));
    scratch.run(&kit(&format!("pull oci://{host}/mirror@{digest} --out back.wasm --key author.pub")));
    assert_eq!(scratch.read("back.wasm"), scratch.read("p.wasm"));

    // The tag moves on, and the digest still gives the first file.
    scratch.write("other.wasm", flat_policy(4.0));
    scratch.run(&kit(&format!("push other.wasm oci://{host}/team/flat:1")));
    let unsigned =
        scratch.fail(&kit(&format!("pull oci://{host}/team/flat:1 --out no.wasm --key author.pub")));
    assert_says!(unsigned, "not signed");

    let push =
        |arguments: &str| format!("DOCKER_CONFIG=docker alpine-edge release push --data edge {arguments}");
    assert_says!(scratch.fail(&push(&format!("oci://{host}/team/flat:1 --sign"))), "only for a digest");

    let mut terminal = fleet.reporting("a");
    fleet.cli("author add author author.pub");
    let release = scratch.run(&push(&format!("{} --canaries 0", pinned.trim()))).json();
    fleet.until_status("a", "release", &release["id"]);
    assert_eq!(fleet.report("a", &mut terminal, 1)["epsilon"], 1.0);
    assert_says!(fleet.events("component"), pinned.trim());
}

#[test]
fn what_is_changed_too_large_or_no_component_is_refused() {
    let scratch = Scratch::default();
    let Some(Registry { host, _process }) = Registry::start(&scratch, "") else { return };
    let pinned = scratch.run(&kit(&format!("push p.wasm oci://{host}/flat:1"))).stdout;
    let pull = |address: &str| scratch.fail(&kit(&format!("pull {} --out no.wasm", address.trim())));
    let tag = format!("oci://{host}/flat:1");
    assert_says!(pull(&format!("oci://{host}/flat:2")), "no such artifact");
    assert_says!(scratch.fail(&kit(&format!("push htpasswd {tag}"))), "not a WebAssembly component");

    let file = scratch.read("p.wasm");
    let blob = stored(&scratch, &Digest::of(&file).to_string());
    let mut changed = file.clone();
    changed[file.len() / 2] ^= 1;
    for content in [changed, [&file[..], &[0; 1000]].concat(), file[1..].to_vec()] {
        fs::write(&blob, content).unwrap();
        assert_says!(pull(&tag), "has been changed");
    }

    let manifest = stored(&scratch, pinned.trim().rsplit(':').next().unwrap());
    let original = fs::read_to_string(&manifest).unwrap();
    for (from, to, complaint) in [
        (format!(":{}", file.len()), format!(":{}", component::MAX_BYTES + 1), "over the limit of 67108864"),
        ("vnd.wasm.config.v0".into(), "vnd.oci.image.config.v1".into(), "not a Wasm artifact"),
        ("\"actor\"".into(), format!("\"{}\"", "a".repeat(2 << 20)), "its manifest is over the limit"),
    ] {
        fs::write(&manifest, original.replace(&from, &to)).unwrap();
        assert_says!(pull(&tag), complaint);
    }
    fs::write(&manifest, original.replace("\"actor\"", "\"other\"")).unwrap();
    assert_says!(pull(&pinned), "a manifest with another digest");
    assert!(!scratch.path("no.wasm").exists());
}

#[test]
fn logins_come_from_dockers_file_or_helper_and_tls_is_checked() {
    let Some(_) = tool("openssl") else { return };
    let scratch = Scratch::default();
    scratch.run(
        "openssl req -x509 -newkey rsa:2048 -noenc -batch -subj /CN=test -addext subjectAltName=IP:127.0.0.1 \
         -addext basicConstraints=CA:FALSE -keyout tls.key -out tls.crt",
    );
    let Some(Registry { host, _process }) =
        Registry::start(&scratch, "tls: {certificate: tls.crt, key: tls.key}")
    else {
        return;
    };
    let untrusting = kit(&format!("push p.wasm oci://{host}/flat:1"));
    assert_says!(scratch.fail(&untrusting), "certificate");
    let push = format!("PATH=$PWD:$PATH SSL_CERT_FILE=tls.crt {untrusting}");
    scratch.run(&push);

    scratch.write("docker/config.json", "{}");
    assert_says!(scratch.fail(&push), "wants a login", &format!("docker login {host}"));
    scratch.write("docker/config.json", r#"{"credsStore": "test"}"#);
    for password in ["wrong", "secret"] {
        let answer = json!({"Username": "author", "Secret": password});
        scratch.write("docker-credential-test", format!("#!/bin/sh\ncat > /dev/null; echo '{answer}'"));
        let outcome = scratch.try_run(&format!("chmod +x docker-credential-test; {push}"));
        assert_eq!(outcome.success, password == "secret", "{}", outcome.stderr);
        assert_eq!(outcome.stderr.contains("refuses the stored login"), password == "wrong");
    }
}

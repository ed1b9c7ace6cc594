//! The packages, outside the checkout. `cargo xtask dist` builds them, which takes too long to do here.

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::*,
    needs,
    process::Scratch,
    until,
};

const MAIN_JOB: &str = "--component usr/share/doc/alpine/policies/policy.wasm --input usr/share/doc/alpine/examples/readings.csv --field temperature:10:30";

#[test]
fn the_tarball_and_the_debian_package_each_run_the_main_job() {
    let Some(packages) = needs(
        "packages, in the folder that ALPINE_TEST_PACKAGES names",
        std::env::var("ALPINE_TEST_PACKAGES").ok(),
    ) else {
        return;
    };
    let name = format!("{packages}/alpine_*_$(dpkg --print-architecture)");
    for unpack in
        [format!("tar -xf {name}.tar.gz --strip-components 1"), format!("dpkg-deb --extract {name}.deb .")]
    {
        let scratch = Scratch::default();
        assert_eq!(scratch.run(&format!("{unpack}; usr/bin/alpine-host {MAIN_JOB}")).lines().len(), 2016);
        assert_eq!(
            scratch.run("usr/bin/alpine-edge demo --terminals 1 --seconds 1 --json").json()["swapped"],
            1
        );
        assert_says!(
            scratch.run("source usr/share/bash-completion/completions/alpine-kit; complete -p").stdout,
            "alpine-kit"
        );
        let with_the_shipped_settings = scratch.run(
            "usr/bin/alpine-host --config etc/alpine/host.toml --state other --period 0s \
                 --input usr/share/doc/alpine/examples/readings.csv --time-column time",
        );
        assert_eq!(with_the_shipped_settings.lines().len(), 14);
        if alpine_tests::tool("systemd-analyze").is_some() {
            scratch.run("for unit in $PWD/lib/systemd/system/*; do systemd-analyze security --offline=true --threshold=20 $unit; done");
        }
    }
}

#[test]
fn the_debian_package_needs_the_libc_that_it_was_built_for_and_looks_after_its_services() {
    let Some(packages) = needs(
        "packages, in the folder that ALPINE_TEST_PACKAGES names",
        std::env::var("ALPINE_TEST_PACKAGES").ok(),
    ) else {
        return;
    };
    let scratch = Scratch::default();
    scratch.run(&format!(
        "dpkg-deb --raw-extract {packages}/alpine_*_$(dpkg --print-architecture).deb ./unpacked"
    ));
    let newest =
        scratch.run("objdump -T unpacked/usr/bin/* | grep -o 'GLIBC_2[.0-9]*' | sort -V | tail -n 1").stdout;
    assert_says!(
        scratch.run("cat unpacked/DEBIAN/control").stdout,
        &format!("libc6 (>= {})", &newest.trim()[6..])
    );

    // Only the host runs.
    scratch.write("bin/systemctl", "#!/bin/sh\n[ $1 = daemon-reload ] || [ $3 = alpine-host.service ]");
    scratch.write("bin/deb-systemd-invoke", "#!/bin/sh\necho $@");
    let calls = "chmod +x bin/*; PATH=$PWD/bin:$PATH; cd unpacked/DEBIAN; sed -i s,/run/systemd/system,/, p*
                 ./postinst configure ''; ./prerm upgrade 9; ./postinst configure 0.2.0; ./prerm remove";
    assert_eq!(scratch.run(calls).stdout, "restart alpine-host.service\nstop alpine-host.service\n");
}

#[test]
#[ignore = "needs `cargo xtask dist --arm`, qemu-user, ALPINE_TEST_PACKAGES and ALPINE_TEST_DATA"]
fn the_arm_host_privatises_the_intel_data_and_swaps_under_emulation() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let packages = std::env::var("ALPINE_TEST_PACKAGES").unwrap();
    let data = alpine_tests::data().unwrap();
    let host = format!(
        "qemu-aarch64 -L /usr/aarch64-linux-gnu usr/bin/alpine-host --state a --input {}/intel_lab/data.txt.gz \
         --columns date,time,epoch,mote,temperature,humidity,light,voltage --field temperature:0:50 --field humidity:0:100",
        data.display()
    );
    assert_eq!(
        fleet
            .scratch
            .run(&format!("dpkg-deb --extract {packages}/alpine_*_arm64.deb .; {host}"))
            .stdout
            .lines()
            .count(),
        280_828
    );

    fleet.join("a", "");
    fleet.cli("task launch --field temperature:0:50 --period 2ms");
    let _host = fleet.scratch.start(&host);
    fleet.until_stored("a", 100);
    fleet.until_status("a", "release", &fleet.push(&[&flat_policy(1.0)]));
    until("it reports under the new policy", || fleet.terminal("a")["epsilon"] == 1.0);
}

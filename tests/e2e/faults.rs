//! What machines do to a terminal.

use std::fs;

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::*,
    needs,
    process::Scratch,
    tool, until,
};

const HOST: &str = "alpine-host --field x:0:9 --state state";

fn ledger(scratch: &Scratch) -> serde_json::Value {
    scratch.run("alpine-host status --json --state state").json()["ledger"].take()
}

/// A scratch folder in which `script` can mount file systems that nothing else sees.
fn with_mounts(script: &str) -> Option<(Scratch, alpine_tests::process::Outcome)> {
    let scratch = Scratch::default();
    needs(
        "a mount namespace",
        scratch.try_run("mkdir state; unshare -rm mount -t tmpfs none state").success.then_some(()),
    )?;
    scratch.write("x.csv", readings(1.0, 100_000));
    scratch.write("script", script);
    let outcome = scratch.try_run("unshare -rm bash -e script");
    Some((scratch, outcome))
}

#[test]
fn a_full_disk_stops_reports_before_the_ledger_falls_behind() {
    fill_the_disk("ln -s ../sent.jsonl state/sent.jsonl", "the ledger");
}

#[test]
fn a_full_disk_stops_reports_before_their_record_falls_behind() {
    fill_the_disk("", "the record of what was sent");
}

fn fill_the_disk(preparation: &str, first_to_fail: &str) {
    let script = format!(
        "mount -t tmpfs -o size=8m none state
         {preparation}
         mkfifo input; {HOST} --input input > reports & exec 3> input
         head -n 100 x.csv >&3; until [ $(wc -l < reports) = 99 ]; do sleep 0.02; done
         cat /dev/zero > state/ballast || true
         tail -n 90000 x.csv >&3 || true; exec 3>&-; if wait $!; then exit 1; fi
         alpine-host status --json --state state; rm state/ballast; echo 1 | {HOST} --columns x"
    );
    let Some((scratch, outcome)) = with_mounts(&script) else { return };
    assert_says!(
        outcome.stderr,
        &format!("cannot update {first_to_fail}, so nothing more is released"),
        "No space left"
    );
    let released = scratch.run("cat reports").numbers("/epsilon");
    let [status, resumed] = &outcome.lines()[..] else { panic!("{}", outcome.stderr) };
    assert!(
        released.len() < 10_000
            && status["ledger"]["spent"].as_f64() >= Some(released.iter().sum::<f64>() - 1e-6)
    );
    assert!(resumed["seq"].as_u64() >= Some(released.len() as u64));
}

#[test]
fn a_read_only_state_folder_releases_nothing() {
    let script = format!(
        "mount -t tmpfs none state; echo 1 | {HOST} --columns x >&2; mount -o remount,ro,bind state; {HOST} --input x.csv"
    );
    let Some((_, outcome)) = with_mounts(&script) else { return };
    assert!(!outcome.success && outcome.stdout.is_empty());
    assert_says!(outcome.stderr, "cannot write in the state folder state", "Read-only");
}

#[test]
fn a_damaged_cache_is_compiled_again() {
    let scratch = Scratch::default();
    let host = format!("unset ALPINE_CACHE; echo 1 | {HOST} --columns x");
    scratch.run(&host);
    for (index, entry) in fs::read_dir(scratch.path("state/cache")).unwrap().flatten().enumerate() {
        let mut bytes = fs::read(entry.path()).unwrap();
        if index % 2 == 0 {
            bytes[5000] ^= 1
        } else {
            bytes.truncate(2)
        }
        fs::write(entry.path(), bytes).unwrap();
    }
    let mended = scratch.run(&host);
    assert_eq!((mended.lines().len(), mended.stderr.matches("is damaged; compiling again").count()), (1, 7));
    assert!(!scratch.run(&host).stderr.contains("warning"));
}

#[test]
fn a_damaged_spool_or_component_costs_only_itself() {
    let mut fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut host = fleet.reporting("a");
    let release = fleet.push(&[&flat_policy(1.0)]);
    fleet.until_status("a", "release", &release);
    fleet.edge.kill();
    host.feed(&"50\n".repeat(20));
    until("the reports are spooled", || fleet.scratch.read("a/spool").len() >= 15 + 20 * 16);
    host.kill();

    let mut spool = fleet.scratch.read("a/spool");
    spool[100] ^= 0xff;
    fleet.scratch.write("a/spool", spool);
    fleet.scratch.run("for file in a/components/*.wasm; do echo >> $file; done");
    fleet.restart_edge();
    let mut host = fleet.host("a", "");
    host.until_says("release 1 is active", 1);
    assert_says!(host.log(), "are damaged; its 19 whole reports are kept", "release 1 is fetched again");
    fleet.until_stored("a", 19);
    assert_eq!(fleet.report("a", &mut host, 1)["epsilon"], 1.0);
}

#[test]
fn a_terminal_whose_clock_says_1970_still_updates_and_counts() {
    let Some(_) = tool("faketime") else { return };
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("a", "");
    let preload = fleet.scratch.run("faketime now printenv LD_PRELOAD").stdout;
    let clock = format!(
        "env LD_PRELOAD='{}' FAKETIME='@1970-01-01 00:00:05' TZ=UTC FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME_FORCE_MONOTONIC_FIX=0",
        preload.trim()
    );
    let mut host =
        fleet.scratch.start(&format!("{clock} alpine-host --state a --input - --columns x --field x:0:100"));
    fleet.launch(&["a"]);
    fleet.until_status("a", "release", &fleet.push(&[&flat_policy(1.0)]));
    assert!(fleet.report("a", &mut host, 5)["time"].as_u64() < Some(86_400));
    assert_eq!(fleet.cli("task estimate 1 --from 1h").json()[0]["reports"], 5);
}

#[test]
fn a_sensor_that_disappears_is_left_out_until_it_is_back() {
    let scratch = Scratch::default();
    ["a_input", "b_input"].iter().for_each(|file| scratch.write(file, "1\n"));
    let mut host = scratch
        .start("alpine-host --field a:0:9 --field b:0:9 --sensor a=a_input --sensor b=b_input --period 10ms");
    let until_fields = |host: &alpine_tests::process::Process, count| {
        until("the fields change", || {
            host.lines().last().is_some_and(|report| report["values"].as_object().unwrap().len() == count)
        })
    };
    until_fields(&host, 2);
    fs::remove_file(scratch.path("b_input")).unwrap();
    host.until_says("cannot read the sensor b_input", 1);
    until_fields(&host, 1);
    scratch.write("b_input", "2\n");
    until_fields(&host, 2);
}

#[test]
fn a_closed_output_or_sigterm_ends_it_with_an_exact_ledger() {
    let scratch = Scratch::default();
    scratch.write("x.csv", readings(1.0, 1_000_000));
    let outcome = scratch.run(&format!("{HOST} --input x.csv | head -n 1"));
    assert!(
        !outcome.stderr.contains("error")
            && ledger(&scratch)["reserved"] == 0.0
            && ledger(&scratch)["spent"].as_f64() < Some(1e5)
    );
    assert_says!(
        scratch.fail(&format!("{HOST} --input x.csv > /dev/full")),
        "cannot write to standard output"
    );

    for input in ["x.csv --period 1ms", "- --columns x"] {
        let before = ledger(&scratch)["spent"].as_f64().unwrap();
        let mut host = scratch.start(&format!("{HOST} --input {input} --max-epsilon 1"));
        host.feed("1\n");
        until("it reports", || !host.lines().is_empty());
        let released = host.stop().lines().len() as f64;
        assert!((ledger(&scratch)["spent"].as_f64().unwrap() - before - released).abs() < 1e-6);
    }
}

#[test]
fn starved_of_processor_time_it_stays_private_and_lightae_steps_down() {
    let scratch = Scratch::default();
    scratch.write("x.csv", readings(1.0, 100_000));
    scratch.write("channel.csv", format!("rssi,quality,rtt\n{}", channel(-52.0, 500, 1)));
    let limits = "--max-epsilon 3 --window 1h --window-epsilon 10000";
    let mut host = scratch.start(&format!("nice -n 19 {HOST} --input x.csv --period 20ms {limits} --component builtin:wifi-detector --channel-trace channel.csv"));
    until("it reports", || !host.lines().is_empty());
    let hogs: Vec<_> = (0..std::thread::available_parallelism().unwrap().get())
        .map(|_| scratch.start("timeout --foreground 170 sha256sum /dev/zero"))
        .collect();
    host.until_says("now running the block variants", 1);
    hogs.iter().for_each(|hog| hog.signal("TERM"));
    hogs.into_iter().for_each(|hog| drop(hog.finish()));
    let budgets = host.stop().numbers("/epsilon");
    assert!(
        budgets.iter().all(|&epsilon| epsilon <= 3.0)
            && ledger(&scratch)["spent"].as_f64() >= Some(budgets.iter().sum::<f64>() - 1e-6)
    );
}

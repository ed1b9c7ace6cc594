//! The kernel's sensor files, in a made-up `sys` folder.

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    process::Scratch,
    tool, until,
};

use crate::preview::values;

const PROBE: &str = "sys/bus/w1/devices/28-00000000000";
const IIO: &str = "sys/bus/iio/devices/iio:device";

fn with_sensors() -> Scratch {
    let scratch = Scratch::default();
    scratch.run("cp -R repo/tests/fixtures/readings/sys .");
    scratch
}

#[test]
fn each_interface_gives_its_natural_unit_or_no_reading() {
    let scratch = with_sensors();
    for (file, text) in [
        ("sys/class/hwmon/hwmon2/curr1_average", "1500"),
        ("sys/class/hwmon/hwmon2/in0_input", "3300"),
        ("sys/class/hwmon/hwmon2/temp2_input", "127000"),
        ("sys/class/hwmon/hwmon2/temp2_fault", "1"),
        ("sys/class/power_supply/BAT0/current_now", "-500000"),
        ("sys/class/power_supply/BAT0/temp_ambient", "195"),
        ("sys/class/power_supply/BAT0/hwmon3/temp1_input", "28500"),
        ("sys/class/thermal/thermal_zone0/temp", "48000"),
        (&format!("{IIO}1/in_voltage2_supply_raw"), "1000"),
        (&format!("{IIO}1/in_voltage_scale"), "2"),
        (&format!("{IIO}1/in_temp_object_raw"), "14757.5"),
        (&format!("{IIO}1/in_temp_offset"), "-13657.5"),
        (&format!("{IIO}1/in_temp_scale"), "20"),
        (&format!("{IIO}1/in_concentration_co2_raw"), "800"),
        (&format!("{IIO}1/in_concentration_co2_scale"), "0.0001"),
        (&format!("{IIO}1/in_humidityrelative_input"), ""),
        (
            &format!("{PROBE}4/w1_slave"),
            "00 00 00 00 00 00 00 00 00 : crc=00 YES\n00 00 00 00 00 00 00 00 00 t=0",
        ),
        (
            &format!("{PROBE}5/w1_slave"),
            "5e ff 4b 46 7f ff 02 10 b6 : crc=b6 YES\n5e ff 4b 46 7f ff 02 10 b6 t=-10125",
        ),
    ] {
        scratch.write(file, format!("{text}\n"));
    }
    scratch.run(&format!("ln -s {PROBE}1/temperature hall"));
    for (file, expected) in [
        (format!("{PROBE}1/temperature"), &[21.437][..]),
        (format!("{PROBE}1/w1_slave"), &[21.437]),
        (format!("{PROBE}2/w1_slave"), &[]),
        (format!("{PROBE}3/temperature"), &[]),
        (format!("{PROBE}4/w1_slave"), &[]),
        (format!("{PROBE}5/w1_slave"), &[-10.125]),
        ("hall".into(), &[21.437]),
        ("sys/class/hwmon/hwmon2/power1_average".into(), &[12.5]),
        ("sys/class/hwmon/hwmon2/curr1_average".into(), &[1.5]),
        ("sys/class/hwmon/hwmon2/in0_input".into(), &[3.3]),
        ("sys/class/hwmon/hwmon2/temp2_input".into(), &[]),
        ("sys/class/power_supply/BAT0/temp".into(), &[28.5]),
        ("sys/class/power_supply/BAT0/voltage_now".into(), &[12.1]),
        ("sys/class/power_supply/BAT0/current_now".into(), &[-0.5]),
        ("sys/class/power_supply/BAT0/temp_ambient".into(), &[19.5]),
        ("sys/class/power_supply/BAT0/hwmon3/temp1_input".into(), &[28.5]),
        ("sys/class/thermal/thermal_zone0/temp".into(), &[48.0]),
        (format!("{IIO}1/in_voltage0-voltage1_raw"), &[1.0]),
        (format!("{IIO}1/in_voltage2_supply_raw"), &[2.0]),
        (format!("{IIO}1/in_temp_object_raw"), &[22.0]),
        (format!("{IIO}1/in_concentration_co2_raw"), &[0.08]),
        (format!("{IIO}1/in_humidityrelative_input"), &[]),
    ] {
        let outcome = scratch.run(&format!("alpine-host preview --input {file} --field x:-50:50 --rows 1"));
        assert_eq!(values(&outcome, "x"), expected, "{file}");
        assert_eq!(outcome.stderr.contains("warning"), expected.is_empty(), "{file}: {}", outcome.stderr);
    }
}

#[test]
fn an_unknown_unit_or_a_wrong_range_draws_a_warning_until_a_scale_is_set() {
    let scratch = with_sensors();
    scratch.write("sys/class/odd/odd0/level", "100.912\n");
    for (file, warning) in [
        (&*format!("{IIO}0/in_pressure_input"), "`p` is nearly always out of range, below"),
        ("sys/class/odd/odd0/level", "unit of sys/class/odd/odd0/level is not known"),
    ] {
        let preview = format!("alpine-host preview --input {file} --field p:900:1100 --rows 1");
        let plain = scratch.run(&preview);
        assert_eq!(values(&plain, "p"), [100.912]);
        assert_says!(plain.stderr, warning, "--scale p=K");
        let scaled = scratch.run(&format!("{preview} --scale p=10"));
        assert!(values(&scaled, "p") == [1009.12] && !scaled.stderr.contains("warning"));
    }
}

#[test]
fn a_sensor_that_fails_at_first_is_polled_on() {
    let scratch = with_sensors();
    let mut host =
        scratch.start(&format!("alpine-host --input {PROBE}2/w1_slave --field t:0:50 --period 10ms"));
    host.until_says("its checksum fails", 2);
    assert!(host.lines().is_empty());
    scratch.run(&format!("cp {PROBE}1/w1_slave {PROBE}2/"));
    until("it reports", || !host.lines().is_empty());
}

#[test]
fn the_default_is_a_known_room_sensor_that_answers() {
    let scratch = with_sensors();
    let preview = || scratch.run("alpine-host preview --system-root . --rows 1 < /dev/null");
    assert_eq!(values(&preview(), "temperature"), [21.437]);
    scratch.run(&format!("rm -r {PROBE}1"));
    assert_eq!(values(&preview(), "temperature"), [19.25]);
    scratch.run("rm -r sys/bus sys/class/hwmon/hwmon1");
    assert_says!(preview().stderr, "this is no known room sensor");
}

#[test]
fn init_writes_settings_that_work_with_and_without_a_terminal_to_ask_on() {
    let scratch = with_sensors();
    let listed = scratch.run("alpine-host init --system-root . < /dev/null").stdout;
    assert_says!(
        listed,
        " 1. temperature    21.44 °C",
        "no value now",
        "(iwlwifi_1, in °C; perhaps part of the machine)"
    );
    assert_says!(
        String::from_utf8(scratch.read("host.toml")).unwrap(),
        "budget = \"4/day\"",
        "# What this terminal offers"
    );
    assert_eq!(
        values(&scratch.run("alpine-host preview --config host.toml --rows 1"), "temperature"),
        [21.437]
    );
    assert_says!(scratch.fail("alpine-host init --system-root ."), "host.toml exists");
    assert_says!(
        scratch.run("alpine-host init --system-root nowhere --out none.toml").stdout,
        "No sensor was found"
    );
    scratch.run("printf 'temperature\\n20\\n' | alpine-host preview --config none.toml");

    let Some(_) = tool("script") else { return };
    let power =
        listed.lines().find(|line| line.contains("power1_average")).unwrap().split('.').next().unwrap();
    let answers = format!("99\\n2, {power}\\n1/month\\n2/day\\n");
    let asked = scratch.run(&format!(
        "printf '{answers}' | script -qec 'alpine-host init --system-root . --force' /dev/null"
    ));
    assert_says!(asked.stdout, "numbers from 1 to", "divides a week");
    assert_says!(String::from_utf8(scratch.read("host.toml")).unwrap(), "budget = \"2/day\"");
    let line = scratch.run("alpine-host preview --config host.toml --rows 1").json();
    assert_eq!(line["values"], serde_json::json!({"temperature2": 19.25, "power": 12.5}));
}

#[test]
fn the_owner_alone_hears_of_readings_that_cannot_be_right() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.join("a", "");
    fleet.cli("task launch --field x:0:9 --field y:0:9 --period 0s");
    fleet.scratch.write("x.csv", format!("x,y\n{}", "21437,\n".repeat(120)));
    let warnings = ["`x` is nearly always out of range, above 0 to 9", "`y` has never had a value"];
    let log = fleet.scratch.run("alpine-host --state a --input x.csv --field x:0:9 --field y:0:9").stderr;
    let status = fleet.scratch.run("alpine-host status --state a").stdout;
    assert!(
        warnings.iter().all(|warning| log.matches(warning).count() == 1 && status.contains(warning)),
        "{log}{status}"
    );
    let terminal = fleet.terminal("a");
    assert!(
        terminal["reports"] == 120
            && terminal["status"]["notice"].is_null()
            && !terminal.to_string().contains("range")
    );
}

#[test]
fn init_pins_a_sensor_so_that_it_is_found_when_the_kernel_numbers_it_anew() {
    let scratch = Scratch::default();
    scratch.run(
        r#"mkdir -p sys/class/hwmon
        chip() { mkdir -p sys/devices/$1/hwmon; (cd sys/devices/$1/hwmon; echo $2 > name; echo $3 > temp1_input; ln -s .. device); }
        chip cpu cpu_thermal 52000; chip i2c-1/1-0044 sht3x 21500; chip i2c-1/1-0045 sht3x 4000
        cd sys/class/hwmon; ln -s ../../devices/cpu/hwmon hwmon0; ln -s ../../devices/i2c-1/1-0044/hwmon hwmon1
        ln -s ../../devices/i2c-1/1-0045/hwmon hwmon2; cd -
        alpine-host init --system-root ."#,
    );
    assert_says!(
        String::from_utf8(scratch.read("host.toml")).unwrap(),
        r#"temperature = "sht3x@1-0044/temp1_input""#
    );
    let running = scratch.start("alpine-host preview --config host.toml --period 5ms --rows 100000");
    alpine_tests::until("it reads", || !running.lines().is_empty());
    running.signal("STOP");
    scratch.run("cd sys/class/hwmon; mv hwmon1 hwmon3; mv hwmon0 hwmon1");
    let before = running.lines().len();
    running.signal("CONT");
    alpine_tests::until("it reads on", || running.lines().len() > before + 3);
    assert_eq!(running.lines().last().unwrap()["values"]["temperature"], 21.5);
    assert_eq!(
        scratch.run("alpine-host preview --config host.toml --rows 1").numbers("/values/temperature"),
        [21.5]
    );
    let by_path = scratch.run("alpine-host preview --system-root . --field t:0:99 --sensor t=sys/class/hwmon/hwmon2/temp1_input --rows 1");
    assert_says!(by_path.stderr, "may be another sensor; name it as sht3x@1-0045/temp1_input");
    assert_says!(
        scratch.fail("rm sys/class/hwmon/hwmon3; alpine-host preview --config host.toml"),
        "no sensor is sht3x@1-0044/temp1_input"
    );
}

"""Checks that a real Home Assistant discovers an edge's estimate, and notices when the edge stops.

Needs `pip install homeassistant==2024.3.3 paho-mqtt==1.6.1 janus==1.0.0`, and ALPINE and Mosquitto on PATH.
Only Home Assistant's core and its MQTT integration run, and everything stays on loopback.
"""

import asyncio
import contextlib
import json
import logging
import os
import socket
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader

READINGS = Path(__file__).resolve().parent.parent / "examples" / "readings.csv"
SENSOR = "sensor.alpine_default_temperature"
PATIENCE_SECONDS = 60


def free_port() -> int:
    """A port of loopback that nothing listens on."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextlib.contextmanager
def running(command: str) -> Iterator[subprocess.Popen[bytes]]:
    """A program in the background, until the block ends."""
    with subprocess.Popen(command.split()) as process:
        try:
            yield process
        finally:
            process.kill()


def shell(command: str) -> str:
    """What a command that must succeed prints."""
    return subprocess.run(command, shell=True, check=True, stdout=subprocess.PIPE, text=True).stdout


async def until(what: str, holds: Callable[[], bool]) -> None:
    """Waits for a condition, or fails."""
    for _ in range(PATIENCE_SECONDS):
        if holds():
            print(what)
            return
        await asyncio.sleep(1)
    raise TimeoutError(what)


async def start_home_assistant(port: int) -> core.HomeAssistant:
    """Starts it in the current folder, and adds the broker as a user's form would."""
    Path("configuration.yaml").touch()
    home = core.HomeAssistant(str(Path.cwd()))
    home.config.skip_pip = True
    loader.async_setup(home)
    home.config_entries = config_entries.ConfigEntries(home, {})
    await bootstrap.async_load_base_functionality(home)
    # A sensor needs no web server. Cameras and images do, and would complain at length.
    home.config.components.update(["http", "file_upload"])
    logging.getLogger("homeassistant.setup").setLevel(logging.CRITICAL)
    await home.async_start()
    form = await home.config_entries.flow.async_init("mqtt", context={"source": "user"})
    await home.config_entries.flow.async_configure(form["flow_id"], {"broker": "127.0.0.1", "port": port})
    return home


async def check(port: int, edge: subprocess.Popen[bytes]) -> None:
    """Reports the sample's readings, and compares the sensor with the edge's own message."""
    await until("The edge is up.", lambda: subprocess.run(["alpine-edge", "group", "list"]).returncode == 0)
    shell('eval "$(alpine-edge enrol kitchen) --state kitchen"')
    shell("alpine-edge task launch --field temperature:10:30 --slot 1h")
    settings = "--time-column time --field temperature:10:30 --budget 4/day"
    shell(f"alpine-host --state kitchen --input '{READINGS}' {settings}")
    home = await start_home_assistant(port)

    def shows_the_estimate() -> bool:
        sent = json.loads(shell(f"mosquitto_sub -p {port} -t alpine-estimates/default/temperature -C 1 -W 30"))
        sensor = home.states.get(SENSOR)
        return sensor is not None and sensor.state == str(sent["mean"]) and sensor.attributes["low"] == sent["low"]

    try:
        await until("The sensor shows the estimate and its interval.", shows_the_estimate)
        edge.kill()
        await until("Without the edge, it is unavailable.", lambda: home.states.is_state(SENSOR, "unavailable"))
    finally:
        await home.async_stop()


def main() -> None:
    """Runs a broker and an edge in a scratch folder."""
    os.environ["ALPINE_DATA"] = "edge"
    port = free_port()
    serve = (
        f"alpine-edge serve --listen 127.0.0.1:{free_port()} --broker-listen 127.0.0.1:{free_port()} "
        f"--publish-mqtt mqtt://127.0.0.1:{port} --publish-every 1s"
    )
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        running(f"mosquitto -p {port}"),
        running(serve) as edge,
    ):
        asyncio.run(check(port, edge))


if __name__ == "__main__":
    main()

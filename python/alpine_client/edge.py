"""The questions that an edge answers."""

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack

import pandas as pd

from alpine_client.transport import Transport

Json = dict[str, Any]
Time = str | int | date | datetime


class Question(TypedDict, total=False):
    """The flags of `alpine-edge task estimate`. `start` and `end` are its --from and --to, and `tasks` its --with."""

    field: str
    start: Time
    end: Time
    time_zone: str
    hours: str
    weekdays: str
    where: str | Sequence[str]
    tasks: Sequence[int]
    per: str
    compare: str
    compare_times: str
    above: float
    below: float
    weigh: Literal["terminal", "report"]


class Edge:
    """An edge's API. An interval becomes two columns, such as `mean_low` and `mean_high`; all are 95%."""

    def __init__(self, url: str | None = None, token: str | None = None, ca: str | Path | None = None) -> None:
        """Without arguments, it goes by ALPINE_EDGE and ALPINE_TOKEN, or else by the folder ALPINE_DATA."""
        self._transport = Transport(url, token, ca)

    def tasks(self) -> pd.DataFrame:
        """A row for each task, newest first."""
        return pd.DataFrame(task for task in self._all("tasks") if task["fields"])

    def terminals(self) -> pd.DataFrame:
        """A row for each terminal."""
        return pd.json_normalize(self._all("terminals"))

    def tag(self, tags: pd.DataFrame, time_zone: str = "UTC") -> int:
        """Sets tags from the column `terminal`, perhaps `from`, and one for each tag. Gives the number of terminals."""
        answer = self._transport.send("tags/import", {"time_zone": time_zone}, tags.to_csv(index=False).encode())
        return int(json.loads(answer)["terminals"])

    def estimate(self, task: int, **question: Unpack[Question]) -> pd.DataFrame:
        """A row for each field, and in a breakdown for each cohort."""
        return pd.DataFrame(_flat(field) for field in self._ask(task, "estimates", question))

    def series(
        self,
        task: int,
        by: Literal["hour", "day", "week", "month", "hour-of-day"] = "day",
        **question: Unpack[Question],
    ) -> pd.DataFrame:
        """A row for each field and point. A point with no report has one too, with no mean."""
        key = "hour" if by == "hour-of-day" else "start"
        rows: list[Json] = []
        for field in self._ask(task, "series", {**question, "by": by, "empty": "true"}):
            if field["left_out"]:
                warnings.warn(f"{field['left_out']} reports have slots that are longer than a point", stacklevel=2)
            names = {name: field[name] for name in ("field", "cohort", "unit") if name in field}
            empty = [{key: time, "terminals": 0, "reports": 0} for time in field.get("empty", [])]
            rows += (names | _flat(point) for point in sorted(field["series"] + empty, key=lambda point: point[key]))
        frame = pd.DataFrame(rows)
        if "start" in frame:
            zone = question.get("time_zone") or self._get(f"tasks/{task}", {}).get("time_zone", "UTC")
            frame["start"] = pd.to_datetime(frame["start"], unit="s", utc=True).dt.tz_convert(zone)
        return frame

    def map(self, task: int, mean_of: str | None = None, **question: Unpack[Question]) -> pd.DataFrame:
        """A row for each cell of a place, with its outline as GeoJSON, and a last one for everywhere else."""
        found = self._ask(task, "map", {**question, "mean_of": mean_of})
        cells = [_flat(cell["properties"]) | {"geometry": cell["geometry"]} for cell in found["features"]]
        return pd.DataFrame([*cells, _flat(found["elsewhere"])])

    def method(self, task: int, start: Time | None = None, end: Time | None = None) -> str:
        """The task's method statement, in Markdown."""
        return self._transport.send(f"tasks/{task}/method", _query({"start": start, "end": end}))

    def _ask(self, task: int, route: str, question: Mapping[str, object]) -> Any:
        answer = self._get(f"tasks/{task}/{route}", question)
        parts = answer if isinstance(answer, list) else [answer]
        for text in dict.fromkeys(text for part in parts for text in part.get("warnings", [])):
            warnings.warn(text, stacklevel=3)
        return answer

    def _get(self, path: str, query: Mapping[str, object]) -> Any:
        return json.loads(self._transport.send(path, _query(query)))

    def _all(self, path: str) -> list[Json]:
        page = self._get(path, {})
        items: list[Json] = page["items"]
        while page["next"] is not None:
            page = self._get(path, {"after": page["next"]})
            items += page["items"]
        return items


def _query(question: Mapping[str, object]) -> dict[str, str]:
    names = {"start": "from", "end": "to", "tasks": "with"}
    return {names.get(name, name): _text(value) for name, value in question.items() if value is not None}


def _text(value: object) -> str:
    if isinstance(value, datetime) and value.tzinfo is None:
        raise ValueError(f"{value} names no time zone; give it one, or give a date")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ",".join(map(str, value))
    return str(value)


def _flat(answer: Json) -> Json:
    """An answer's figures, with none nested. A category's or a side's have its name after a colon."""
    row: Json = {}

    def add(name: str, value: float, interval: list[float] | None) -> None:
        row.update({name: value} | _ends(name, interval))

    for name, value in answer.items():
        if name.endswith("_interval"):
            row |= _ends(name.removesuffix("_interval"), value)
        elif not isinstance(value, list | dict):
            row[name] = value
    for label, share in answer.get("shares", {}).items():
        add(f"share:{label}", share, answer["share_intervals"][label])
    for category in answer.get("categories", []):
        add(f"share:{category['label']}", category["share"], category["interval"])
    for quantile in answer.get("quantiles", []):
        add(f"quantile:{quantile['q']}", quantile["value"], quantile["interval"])
    for label, found in answer.get("share_differences", {}).items():
        add(f"difference:{label}", found["difference"], found["interval"])
    for side in answer.get("sides", []):
        add(f"mean:{side['name']}", side["mean"], side["mean_interval"])
    return row


def _ends(name: str, interval: list[float] | None) -> Json:
    return {f"{name}_low": interval[0], f"{name}_high": interval[1]} if interval else {}

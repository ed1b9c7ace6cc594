"""A risk scorer. wit/slots.wit documents each method."""

from componentize_py_types import Err
from wit_world import exports
from wit_world.exports.scorer import Assessment, Subscription, Terminal
from wit_world.imports.types import About


class Scorer(exports.Scorer):
    """Risk from the owner's threat signal."""

    def describe(self) -> About:
        return About(name="NAME", version="0.1.0", summary="Risk from the owner's threat signal")

    def configure(self, settings: str, terminal: Terminal) -> Subscription:
        if settings != "{}":
            raise Err("this scorer takes no settings")
        return Subscription(dimension="NAME", signals=["threat"])

    def score(self, signals: list[float | None]) -> Assessment:
        threat = signals[0]
        return Assessment(risk=0.5 if threat is None else min(max(threat, 0.0), 1.0), anomaly=None)

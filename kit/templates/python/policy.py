"""A policy. wit/slots.wit and wit/deps/planning/planning.wit document each method."""

from componentize_py_types import Err
from wit_world import exports
from wit_world.exports.planner import Intent, Situation
from wit_world.exports.policy import Preference
from wit_world.imports.types import About


class Policy(exports.Policy):
    """Spends less as risk rises."""

    def describe(self) -> About:
        return About(name="NAME", version="0.1.0", summary="Spends less, and less often, as risk rises")

    def configure(self, settings: str) -> Preference | None:
        if settings != "{}":
            raise Err("this policy takes no settings")
        return None

    def propose(self, risk: float) -> float:
        return 4.0 - 3.0 * risk


class Planner(exports.Planner):
    """Spreads what is left over the slots that are left, and holds back as far as the channel is risky."""

    def plan(self, situation: Situation) -> Intent | None:
        epsilon = min(situation.budget, 4.0)
        even = situation.budget_left / epsilon / situation.slots_left
        safety = 1.0 - dict(situation.dimensions).get("channel", situation.risk)
        return Intent(epsilon=epsilon, chance=min(even * safety, 1.0))

"""The write rates that a benchmark can be asked for."""

import pruw

from .task import Task


def parse(text: str) -> str:
    """A number, `auto`, or `planned` for `auto` that is told the task's rounds."""
    return text if text in ("auto", "planned") else str(float(text))


def options_for(rate: str, task: Task) -> pruw.PlanOptions:
    if rate == "planned":
        return {"guarded": True, "planned_rounds": task.rounds_allowed}
    return {"guarded": True, "write_rate": "auto" if rate == "auto" else float(rate)}

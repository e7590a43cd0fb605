"""Cuts a failing script down for as long as it fails in the same way."""

import time

from tests.simulation.script import Script, Setup
from tests.simulation.world import play


def shrink(script, kind, ignored=(), cpu_seconds=30):
    deadline = time.process_time() + cpu_seconds

    def fails(candidate):
        if time.process_time() > deadline:
            return False
        failure = play(candidate, ignored).failure
        return bool(failure) and failure.kind == kind

    previous = None
    while script != previous:
        previous = script
        script = _without_steps(script, fails)
        for name, value in vars(Setup()).items():
            if (
                name != "seed"
                and (plainer := script.with_setup(**{name: value})) != script
                and fails(plainer)
            ):
                script = plainer
        if fails(merged := _with_waits_merged(script)):
            script = merged
    return script


def _without_steps(script, fails):
    size = max(len(script.steps) // 2, 1)
    while size:
        end = len(script.steps)
        while end > 0:
            start = max(end - size, 0)
            steps = script.steps
            waits = tuple(step for step in steps[start:end] if step.startswith("wait"))
            # Leaving the waits in keeps the timing of what follows.
            for kept in dict.fromkeys(((), waits if len(waits) < end - start else ())):
                if fails(shorter := Script(script.setup, steps[:start] + kept + steps[end:])):
                    script = shorter
                    break
            end = start
        size //= 2
    return script


def _with_waits_merged(script):
    steps = []
    for step in script.steps:
        if step.startswith("wait") and steps and steps[-1].startswith("wait"):
            step = f"wait {float(steps.pop()[5:]) + float(step[5:]):.6g}"
        steps.append(step)
    return Script(script.setup, tuple(steps))

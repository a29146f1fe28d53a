"""Stopping a backtest part of the way through."""

import itertools

from jaxregimes.workflows.backtest import recording
from jaxregimes.workflows.backtest.walk import Walk


def interrupt_once(monkeypatch, origin):
    """As if by Ctrl-C on reaching this origin, with a checkpoint after every batch."""
    run, calls = Walk.run, itertools.count()

    def fail_once(self, last, origins, hyper, **rest):
        if origin in origins and next(calls) == 0:
            raise KeyboardInterrupt
        return run(self, last, origins, hyper, **rest)

    monkeypatch.setattr(recording, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(Walk, "run", fail_once)

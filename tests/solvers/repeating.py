"""What the tests of sweeps and searches share."""

import json

from bewley.engine.linear import economy
from bewley.studies.study import encode, solve_trials


def timeless(result):
    tree = result.to_dict()
    del tree["diagnostics"]["seconds"]
    return tree


def afresh_and_backward(study, monitor):
    """A runner that solves each round's trials last first, and passes the state through JSON."""
    while trials := study.ask():
        study.state = json.loads(encode(study.state))
        study.tell(solve_trials(study, trials[::-1], monitor)[::-1])
    return study.result()


def counting_fits(monkeypatch):
    """A list that gains an entry whenever an agent is taken to first order."""
    fits, plain = [], economy.linearized
    monkeypatch.setattr(economy, "linearized", lambda *given: fits.append(0) or plain(*given))
    return fits

"""The tasks `optimize` and `minimum_distance`: a search over the results of another task.

`goals.py` reads each trial. `course.py` scans the ranges, and has `climb.py` go from the best points to their optima on
a `surface.py`. `record.py` turns that into rounds of trials, `study.py` solves those, and `result.py` reports.
"""

from bewley.runtime.progress import Monitor
from bewley.specs import Request
from bewley.studies.search.study import SearchStudy, UnconfirmedError
from bewley.studies.study import run_study
from bewley.studies.trials import Solvers
from bewley_client.results.tree import Tree


def search(spec: Request, solvers: Solvers, monitor: Monitor) -> Tree:
    try:
        return run_study(SearchStudy(spec, solvers, monitor, is_warm=True), monitor)
    except UnconfirmedError:
        return run_study(SearchStudy(spec, solvers, monitor, is_warm=False), monitor)

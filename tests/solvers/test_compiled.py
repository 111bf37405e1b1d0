"""Kernels that were compiled before load without the compiler, which still works afterwards."""

import subprocess
import sys

from bewley import solve
from bewley.example_specs import load_example

LATER = """
import sys
import numba
import numpy as np
from bewley import solve
from bewley.example_specs import load_example

print(solve(load_example("aiyagari"))["prices.r"])
print("numba.np.polynomial" in sys.modules)
print(numba.njit(lambda x: np.sort(x)[0])(np.array([3, 2])))
print("numba.np.polynomial" in sys.modules)
"""


def test_a_later_process_solves_without_loading_the_compiler_and_can_still_compile():
    r = solve(load_example("aiyagari"))["prices.r"]
    later = subprocess.run([sys.executable, "-c", LATER], capture_output=True, text=True, check=True)
    assert later.stdout.split() == [str(r), "False", "2", "True"]

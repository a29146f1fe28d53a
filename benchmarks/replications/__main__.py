from benchmarks.common import run_tests

run_tests(__file__)

"""Runs the benchmarks in turn, and gathers their tables in one file with versions and hardware.

The output goes to `benchmarks/output`, or to `JABC_BENCHMARK_OUTPUT`.
"""

import argparse
import subprocess
import sys
import time

import beside
from common import OUTPUT, ROOT, machine

# The comparison with the peers comes first, and the longest last.
NAMES = [
    *("error_time", "speed", "accuracy", "proposals", "throughput", "scale", "many", "checks"),
    *("kepler", "host", "kills", "conjugate", "smc", "line_profiles", "activity", "evidence"),
    *("startup", "tails", "summaries", "common_space", "lensing", "stellar_masses", "samplers"),
    *("mixtures", "day_care", "planets_check", "planets_speed", "planets", "gauntlet", "sbibm"),
    "amortised",
]
VERSIONS = """
import sys, importlib.metadata as known
print("Python", sys.version.split()[0], *(f"| {n} {known.version(n)}" for n in sys.argv[1:]))
"""


def versions(python, *packages):
    return subprocess.check_output([python, "-c", VERSIONS, *packages], text=True).strip()


def run(name, report):
    """Whether it succeeded. A failure is recorded, and does not stop the others."""
    command, started = [sys.executable, "-u", ROOT / f"benchmarks/{name}.py"], time.monotonic()
    report.write(f"\n## {name}\n\n`python benchmarks/{name}.py`\n\n```text")
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8", cwd=ROOT) as process:
        report.write("\n")
        for line in process.stdout:
            print(line, end="", flush=True)
            report.write(line)
    ending = f"FAILED with status {process.returncode} after" if process.returncode else "It took"
    report.write(f"```\n\n{ending} {time.monotonic() - started:,.0f} s.\n")
    if name == "error_time" and not process.returncode:
        report.write("\n![Error against time](error-time.png)\n")
    return not process.returncode


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := [name for name in names if name not in NAMES]:
        parser.error(f"there is no benchmark {unknown[0]}; choose among {', '.join(NAMES)}")
    if not beside.PYTHON.exists():
        parser.error("the peers are not installed; run `make benchmark`")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    with (path := OUTPUT / "tables.md").open("w", buffering=1, encoding="utf-8") as report:
        report.write(
            f"# Benchmarks, {time.strftime('%Y-%m-%d')}\n\n- {machine()}\n"
            f"- {versions(sys.executable, 'jabc', 'jax', 'numpyro', 'numpy', 'scipy')}\n"
            f"- The peers: {versions(beside.PYTHON, 'elfi', 'pyabc', 'dynesty', 'numpy')}\n"
        )
        failed = [name for name in names if not run(name, report)]
    print(f"\nThe tables are in {path}.")
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)

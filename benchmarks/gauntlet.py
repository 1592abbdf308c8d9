"""Runs the samplers at their defaults on problems with exact answers, and classes each run.

A run is right if every mean is within 0.3 sd, every sd within 30%, every listed share within 0.1,
and any log evidence within 0.3 or four of its own errors.
"""

import argparse
import collections
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np
from problems import problems

import jabc

LIMIT, SHARE_LIMIT = 0.3, 0.1
RIGHT, FALSE_ALARM, WARNED, SILENT = "right", "right, warned", "wrong, warned", "WRONG IN SILENCE"
# A learned posterior that is too wide, yet centred on the exact one, cannot always be noticed.
WIDE = "learned too wide"
REPORTED = ("tolerance_error", "learning_error")


class Outcome(NamedTuple):
    verdict: str
    # Both in the exact posterior's sds. `reported` is None where the sampler gives none.
    error: float
    reported: float | None
    posterior: jabc.Posterior
    warnings: list


def _flat(named):
    return np.concatenate([np.ravel(each) for each in named.values()])


def judge(sampler, case, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jabc.JabcWarning)
        run = getattr(jabc, sampler)
        posterior = run(jax.random.key(seed), case.model, case.observed, **case.options)
    said = [str(each.message) for each in caught if issubclass(each.category, jabc.JabcWarning)]
    shifts = np.abs(_flat(posterior.mean()) - case.mean) / case.sd
    ratios = _flat(posterior.std()) / case.sd
    error = float(max(shifts.max(), np.abs(ratios - 1).max()))
    has_shares = all(
        abs(posterior.weights @ test(posterior.particles) - share) < SHARE_LIMIT
        for test, share in case.shares
    )
    is_right = error < LIMIT and has_shares
    if sampler == "aais" and case.log_evidence is not None:
        gap = abs(posterior.log_evidence - case.log_evidence)
        is_right &= gap < max(LIMIT, 4 * posterior.log_evidence_error)
    verdict = [[SILENT, WARNED], [RIGHT, FALSE_ALARM]][int(is_right)][bool(said)]
    # Calibrated means that the exact mean lies as near as the surplus variance would suggest.
    is_covered = np.all(shifts < np.maximum(LIMIT, 2 * np.sqrt(np.maximum(ratios**2 - 1, 0))))
    is_only_wide = has_shares and is_covered and ratios.min() > 1 - LIMIT
    if verdict == SILENT and sampler == "infer" and is_only_wide:
        verdict = WIDE
    reported = next(
        (posterior.diagnostics[n] for n in REPORTED if n in posterior.diagnostics), None
    )
    return Outcome(verdict, error, reported, posterior, said)


def summarise(outcomes):
    groups = collections.defaultdict(list)
    for (family, sampler), found in outcomes.items():
        for group in (sampler, f"[{family}]", "all"):
            groups[group] += found
    verdicts = RIGHT, FALSE_ALARM, WARNED, SILENT, WIDE
    print(f"\n{'':24}{'runs':>5}", *(f"{each:>17}" for each in verdicts), "  error within 3×, 2×")
    for group, found in sorted(groups.items()):
        counts = [sum(each.verdict == verdict for each in found) for verdict in verdicts]
        factors = np.array(
            [
                max(each.error / max(each.reported, 1e-9), each.reported / each.error)
                for each in found
                if each.reported is not None and each.error > 0.2
            ]
        )
        print(
            f"{group:24}{len(found):5}",
            *(f"{count:10} ({count / len(found):4.0%})" for count in counts),
            f"  {np.sum(factors < 3)}, {np.sum(factors < 2)} of {len(factors)}",
        )


if __name__ == "__main__":
    from common import heading

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems or families; by default all")
    parser.add_argument("--samplers", nargs="+", default=["pmc", "smc", "aais", "infer"])
    parser.add_argument("--keys", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--verbose", action="store_true", help="print the warnings")
    arguments = parser.parse_args()
    heading("The gauntlet: problem, sampler, key, verdict, true and reported error, and the run")
    outcomes = collections.defaultdict(list)
    for name, (build, samplers) in problems().items():
        family = build.__module__.rpartition(".")[2]
        chosen = [each for each in samplers if each in arguments.samplers]
        if not chosen or (arguments.names and not {name, family} & {*arguments.names}):
            continue
        case = build()
        for sampler, seed in ((each, seed) for each in chosen for seed in arguments.keys):
            started = time.perf_counter()
            outcome = judge(sampler, case, seed)
            outcomes[family, sampler].append(outcome._replace(posterior=None))
            reported = "" if outcome.reported is None else f"{outcome.reported:.2f}"
            print(
                f"{name:36}{sampler:6}{seed:<3}{outcome.verdict:17}{outcome.error:6.2f}{reported:>7}"
                f"  {outcome.posterior.num_simulations:>11,} {outcome.posterior.stop_reason}"
                f" {time.perf_counter() - started:.1f} s",
                flush=True,
            )
            for message in outcome.warnings * arguments.verbose:
                print(f"    {message}")
    summarise(outcomes)

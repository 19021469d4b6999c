"""Measuring side by side. On a noisy machine only figures from the same round can be compared."""

import sys
from statistics import median


def interleave(contenders, rounds):
    """Run each contender once in every round, starting with a different one each time."""
    names = list(contenders)
    results = {name: [] for name in names}
    for number in range(rounds):
        for name in names[number % len(names) :] + names[: number % len(names)]:
            print(f"  round {number + 1} of {rounds}: {name}", file=sys.stderr)
            results[name].append(contenders[name]())
    return results


def rates(runs):
    return [run["steps"] / run["loop_wall_s"] for run in runs]


def missed_percent(runs):
    return [100 * run["missed_steps"] / run["steps"] for run in runs]


def ratios(ours, theirs):
    return [one / other for one, other in zip(ours, theirs, strict=True)]


def spread(values, digits=2):
    """The median, then the lowest and the highest."""
    return f"{median(values):,.{digits}f} ({min(values):,.{digits}f} to {max(values):,.{digits}f})"


def require_same_values(results, within_hz):
    finals = {name: [run["final_hz"] for run in runs] for name, runs in results.items()}
    everything = [value for values in finals.values() for value in values]
    if max(everything) - min(everything) > within_hz:
        raise SystemExit(f"the contenders did not reach the same frequency: {finals}")

"""Run each job beside its baseline. Exits 1 if their answers differ."""

import argparse
import importlib
import json
import sys

TARGETS = {"kalman_batch": 25, "habitat_bootstrap": 100, "lrr_monte_carlo": 0.5}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=TARGETS, help="run one job")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()

    results = {}
    for name in [arguments.only] if arguments.only else TARGETS:
        print(f"Running {name}", file=sys.stderr)
        job = importlib.import_module(f"benchmarks.{name}").run()
        ratio = job.baseline_seconds / job.seconds
        agrees = bool(job.largest_difference <= job.allowed_difference)
        results[name] = {"ratio": ratio, "target": TARGETS[name], "agrees": agrees, **job._asdict()}
        if not arguments.json:
            print(
                f"{name}: {ratio:.3g}× (target {TARGETS[name]}×); {1e3 * job.seconds:.3g} ms a "
                f"{job.unit} against {1e3 * job.baseline_seconds:.3g} ms; first run "
                f"{job.first_run_seconds:.1f} s; answers {'agree' if agrees else 'DIFFER'} "
                f"({job.largest_difference:.1e})"
            )
    if arguments.json:
        print(json.dumps(results))
    return 0 if all(result["agrees"] for result in results.values()) else 1


if __name__ == "__main__":
    sys.exit(main())

"""Judge the seeds from START up to STOP, and print each one that is not a clean pass."""

import argparse
import collections
import hashlib
import json
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

from random_declarations.generator import Case  # noqa: E402
from random_declarations.mixed_units import judge_in_mixed_units  # noqa: E402
from random_declarations.verdicts import SLOP, judge  # noqa: E402
from random_declarations.wider import WiderCase, judge_wider  # noqa: E402


def fingerprint():
    """Cached intervals hold only for the code that made them."""
    sources = [(HERE / f"{name}.py").read_bytes() for name in ("generator", "sets", "maps", "oracle")]
    return hashlib.sha256(b"".join(sources)).hexdigest()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("start", type=int)
    parser.add_argument("stop", type=int)
    parser.add_argument("cache", nargs="?", type=Path, help="a JSON file for the oracle's intervals")
    parser.add_argument("--faults", action="store_true", help="print the faults only")
    parser.add_argument("--mixed", action="store_true", help="draw cones and estimators in mixed units")
    parser.add_argument("--wider", action="store_true", help="draw convex constraints, offsets and defences")
    arguments = parser.parse_args()
    stored = json.loads(arguments.cache.read_text()) if arguments.cache and arguments.cache.exists() else {}
    intervals = stored.get(key := fingerprint(), {})

    tally, single, began = collections.Counter(), 0, time.perf_counter()
    try:
        for seed in range(arguments.start, arguments.stop):
            if arguments.mixed:
                case, interval = "", None
                verdict, message = judge_in_mixed_units(seed)
            elif arguments.wider:
                case, interval = WiderCase(seed), None
                verdict, message = judge_wider(case)
            else:
                case = Case(seed)
                verdict, message, interval = judge(case, intervals.get(str(seed)))
                intervals[str(seed)] = interval
            tally[verdict] += 1
            single += interval is not None and interval[1] - interval[0] < SLOP
            if verdict == "FAULT" or (verdict != "pass" and not arguments.faults):
                print(f"{seed} {verdict}: {' '.join(message.split())}\n    {case}".rstrip(), flush=True)
    finally:
        if arguments.cache:
            arguments.cache.write_text(json.dumps({key: intervals}))

    print("\n" + ", ".join(f"{verdict}: {number}" for verdict, number in tally.most_common()))
    if not (arguments.mixed or arguments.wider):
        print(f"The oracle gave a single number for {single} of {tally.total() - tally['skipped']}.")
    print(f"{tally.total()} problems in {time.perf_counter() - began:.0f} s")
    return int(tally["FAULT"] > 0)


if __name__ == "__main__":
    sys.exit(main())

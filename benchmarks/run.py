"""Every speed benchmark, one after another. Leave the machine otherwise idle.

python benchmarks/run.py [NAME ...] [--data DIR]
"""

import argparse
import subprocess
import sys
from pathlib import Path

BENCHMARKS = {
    "forest": ["forest_speed.py"],
    "command": ["command_speed.py"],
    "engine": ["engine_speed.py"],
    "tuning": ["tuning.py", "whole"],
    "workers": ["workers.py"],
    "service": ["service_jobs.py"],
    "reading": ["reading.py"],
    "national": ["national.py"],
    "space-time": ["space_time_speed.py"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: {' '.join(BENCHMARKS)}")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    args = parser.parse_args()
    if unknown := set(args.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {min(unknown)}; choose from {', '.join(BENCHMARKS)}")
    failed = []
    for name in args.names or BENCHMARKS:
        script, *flags = BENCHMARKS[name]
        print(f"\n## {name}\n", flush=True)
        if subprocess.call([sys.executable, Path(__file__).with_name(script), *flags, "--data", args.data]):
            failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()

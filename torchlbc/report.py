"""`python -m torchlbc.report DIR... [--out DIR]`: curves and a table for a set of runs."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from torchlbc.errors import InputError, say
from torchlbc.reports.output import write_report


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m torchlbc.report",
        description="Group runs by their settings and compare them, with intervals over seeds.",
    )
    parser.add_argument(
        "folders", metavar="DIR", nargs="+", type=Path, help="searched recursively for runs"
    )
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="where report.png, report.md and report.csv go (default: the first DIR)",
    )
    options = parser.parse_args(arguments)
    try:
        lines = write_report(options.folders, options.out or options.folders[0])
    except (InputError, OSError) as error:
        say(" ".join(["Error:", *str(error).split()]), sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Error: interrupted.", file=sys.stderr)
        return 1
    say("\n".join(lines))
    return 0


if __name__ == "__main__":
    sys.exit(main())

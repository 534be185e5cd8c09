"""Accuracy, coverage, false alarms and power, beside the peers. All parts take about an hour."""

import accuracy_many
import accuracy_one
import report

PARTS = {
    "errors": (accuracy_one.errors, 1000),
    "coverage": (accuracy_one.coverage, 1000),
    "shifts": (accuracy_one.shifts, 200),
    "detect": (accuracy_many.detection, 1000),
    "segment": (accuracy_many.segmentation, 200),
}


def main() -> None:
    options = report.parser(__doc__, parts=tuple(PARTS))
    options.add_argument("--replications", type=int, help="by default 1,000, or 200 for shifts and segment")
    args = options.parse_args()
    for name in [args.part] if args.part else PARTS:
        run, count = PARTS[name]
        count = 1 if args.quick else args.replications or count
        report.publish(args.out, name, *run(count), f"{count:,} replications.")


if __name__ == "__main__":
    main()

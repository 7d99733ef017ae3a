"""Fuzz each parser with atheris for a bounded time: `python -m fuzz [--seconds N] [TARGET …]`.

An input that fails is saved under build/fuzz/, and `--again FILE TARGET` shows its traceback. Turn
it into a small test. The inputs that reached new code stay there too, for the next run.
"""

import argparse
import subprocess
import sys
from pathlib import Path

NAMES = (
    *("frames", "captures", "tables", "packed", "classes"),
    *("bandwidth", "scenarios", "recordings", "parcels"),
)
FOLDER = Path(__file__).parents[1] / "build" / "fuzz"
LIMITS = ("-max_len=8192", "-timeout=20", "-rss_limit_mb=2048")


def main() -> int:
    parser = argparse.ArgumentParser("python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(NAMES))
    parser.add_argument("--seconds", type=int, default=30, help="for each target")
    parser.add_argument("--again", type=Path, metavar="FILE", help="run one saved input")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    names = options.targets or NAMES
    if set(names) - set(NAMES) or options.seconds < 1:
        parser.error(f"give at least 1 second, and targets among {', '.join(NAMES)}")
    if options.again:
        from fuzz.targets import TARGETS

        for name in names:
            TARGETS[name].run(options.again.read_bytes())
        return 0
    if options.here:
        _fuzz(names[0], options.seconds)
    return int(not all([_in_a_process(name, options.seconds) for name in names]))  # noqa: C419


def _in_a_process(name: str, seconds: int) -> bool:
    """libFuzzer ends the process that it runs in."""
    command = [sys.executable, "-m", "fuzz", "--here", "--seconds", str(seconds), name]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    lines = done.stdout.decode(errors="replace").splitlines()
    if done.returncode:
        print(f"{name}: FAILED", *(line[:200] for line in lines[-40:]), sep="\n  ", flush=True)
    else:
        print(f"{name}: {lines[-1]}", flush=True)
    return not done.returncode


def _fuzz(name: str, seconds: int) -> None:
    import atheris

    with atheris.instrument_imports(include=["switchd"]):
        from fuzz.targets import TARGETS
    (corpus := FOLDER / name).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGETS[name].seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [f"-max_total_time={seconds}", f"-artifact_prefix={FOLDER / name}-", *LIMITS]
    atheris.Setup([sys.argv[0], str(corpus), *flags], TARGETS[name].run)
    atheris.Fuzz()


sys.exit(main())

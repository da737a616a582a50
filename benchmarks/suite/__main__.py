"""Every comparison with a peer, as one table: python -m benchmarks.suite [CASE ...]

Each side has a process of its own, and they take turns, so that both meet the same load. dynmkt
uses whatever devices JAX finds. A case whose peer or data is absent gets a row that says so.
With --against FOLDER, the peer in every case is another checkout of dynmkt, such as a release.
"""

import argparse
import contextlib
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.suite.cases import CASES, against

ROOT = Path(__file__).resolve().parents[2]
HEADER = "Work | Peer | Peer's time | Ours | Ratio | Compiling | Peak MB, ours / peer | Answers"


@contextlib.contextmanager
def started(side, folder, pythons):
    command = [pythons.get(side.python, sys.executable), "-m", "benchmarks.suite.side"]
    env = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # two sides may share a GPU
    env["DYNMKT_CACHE_MB"] = "0"  # Compiling is timed. A case that wants the cache says so.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    command += [side.name, folder]
    with subprocess.Popen(command, cwd=side.checkout, env=env, **pipes) as process:

        def reply():
            if not (line := process.stdout.readline()):
                raise OSError(f"{side.name} did not run")
            return line

        def ask(repeat):
            print(repeat, file=process.stdin)
            return json.loads(reply())

        reply()
        yield ask


def measure(case, pythons):
    """For our side and the peer's, the reply to any warm-up and those to the repeats."""
    sides = case.ours, case.peer
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        asks = [stack.enter_context(started(side, folder, pythons)) for side in sides]
        first = [ask(0) if side.warm else None for side, ask in zip(sides, asks, strict=True)]
        replies, turns = ([], []), min(10, *(side.repeats for side in sides))
        for turn in range(turns):
            for side, ask, own in zip(sides, asks, replies, strict=True):
                own += map(ask, np.array_split(range(side.repeats), turns)[turn])
    return first, replies


def duration(replies):
    """The median, with the quartiles, or the range if there are few repeats."""
    times = [reply["seconds"] for reply in replies]
    ends = np.percentile(times, [50, 25, 75] if len(times) > 9 else [50, 0, 100])
    unit, scale = next(
        p for p in (("s", 1), ("ms", 1e3), ("µs", 1e6)) if ends[0] * p[1] >= 1 or p[0] == "µs"
    )
    middle, low, high = map(figure, ends * scale)
    return f"{middle} {unit}" + (f" ({low}–{high})" if len(times) > 1 else " (once)"), ends[0]


def figure(number):
    return f"{float(f'{number:.3g}'):,g}"


def row(case, pythons, versions):
    try:
        first, replies = measure(case, pythons)
    except OSError as error:
        return [case.work, case.rival, f"Not run: {error}", *[""] * 5]
    for own in replies:
        versions |= own[-1]["versions"] | versions  # a peer may have an environment of its own
    (ours, own_time), (theirs, peer_time) = map(duration, replies)
    wait = first[0] and first[0]["wall"] - np.median([reply["wall"] for reply in replies[0]])
    return [
        case.work,
        case.rival,
        theirs,
        ours,
        figure(peer_time / own_time),
        f"{wait:.1f} s" if first[0] else "included",
        " / ".join(f"{own[-1]['megabytes']:,.0f}" for own in replies),
        case.agreement(*([np.array(reply["answers"]) for reply in own] for own in replies)),
    ]


def machine():
    import jax

    from dynmkt.runtime import devices

    name = platform.processor()
    with contextlib.suppress(OSError, TypeError):
        name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    found = jax.local_devices()
    accelerators = "no GPU" if devices.on_cpu() else f"{len(found)} × {found[0].device_kind}"
    return f"{devices.cores()} cores of {name}, {accelerators}, Python {platform.python_version()}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--into", type=Path, help="a page whose table between markers to replace")
    parser.add_argument("--against", type=Path, help="another checkout, to take the peers' place")
    for name in ("particles", "pymc"):
        parser.add_argument(f"--{name}", default=sys.executable, help="a Python that has this peer")
    args, versions, rows = parser.parse_args(), {}, []
    # An installed package has its bytecode, and a checkout may not.
    for checkout in filter(None, [ROOT, args.against]):
        subprocess.run([sys.executable, "-m", "compileall", "-q", checkout / "dynmkt"], check=True)
    for name in args.cases or CASES:
        case = against(CASES[name], args.against.resolve()) if args.against else CASES[name]
        rows.append(" | ".join(row(case, vars(args), versions)))
        print(rows[-1], file=sys.stderr, flush=True)
    used = ", ".join(f"{name} {version}" for name, version in versions.items())
    lines = [f"| {line} |" for line in (HEADER, " | ".join(["---"] * 8), *rows)]
    table = "\n".join([f"{machine()}; {used}.", "", *lines])
    print(table)
    if args.into:
        before, earlier, after = args.into.read_text("utf-8").split("<!-- suite -->")
        if args.cases:  # the other rows stay as they are
            fresh = {tuple(line.split(" | ")[:2]): line for line in lines}
            kept = earlier.strip().splitlines()
            table = "\n".join(fresh.get(tuple(line.split(" | ")[:2]), line) for line in kept)
        args.into.write_text("<!-- suite -->".join([before, f"\n{table}\n", after]), "utf-8")


main()

"""The oldest dependencies that the package admits: `python -m tests.floors` prints their pins."""

import tomllib
from pathlib import Path


def floors():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    pins = [need.replace(">=", "==") for need in project["project"]["dependencies"]]
    return [*pins, "pyparsing<3.3"]  # Later releases deprecate calls that the old matplotlib makes.


if __name__ == "__main__":
    print(*floors(), sep="\n")

"""The public surface as text. After a deliberate change: python -m tests.surface"""

from pathlib import Path

from docs.reference import entries
from dynmkt.cli.flags import parser

PINNED = Path(__file__).with_name("surface.txt")


def surface():
    lines = [name + arguments for name, arguments, _ in entries()]
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        for flag in command._actions[1:]:
            choices = " " + "|".join(map(str, flag.choices)) if flag.choices else ""
            lines.append(f"dynmkt {name} {' '.join(flag.option_strings) or flag.metavar}{choices}")
    return lines


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", "utf-8")

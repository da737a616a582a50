"""The public surface as text. After a deliberate change: python -m tests.surface"""

from pathlib import Path

import dynmkt as dm
from docs.reference import entries, members, signature
from dynmkt.cli.flags import commands, parser
from dynmkt.models.base.compat import ReleasedMembers

PINNED = Path(__file__).with_name("surface.txt")


def surface():
    lines = [name + arguments for name, arguments, _ in entries()]
    # These members were released on a class that now inherits them.
    for name, base in (("dm.Fit", dm.Result), ("dm.models.Model", ReleasedMembers)):
        inherited = (f"{name}.{n}{signature(member)}" for n, member in members(base).items())
        lines += [line for line in inherited if line not in lines]
    for name, command in commands(parser()).items():
        for flag in command._actions[1:]:
            choices = " " + "|".join(map(str, flag.choices)) if flag.choices else ""
            lines.append(f"dynmkt {name} {' '.join(flag.option_strings) or flag.metavar}{choices}")
    return lines


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", "utf-8")

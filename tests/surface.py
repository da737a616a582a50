"""The public surface as text. After a deliberate change: python -m tests.surface"""

import dataclasses
import enum
import functools
import inspect
import re
from pathlib import Path
from types import ModuleType

import dynmkt as dm
from dynmkt.cli.flags import commands, parser
from dynmkt.models import Adstock, Model, Saturation
from dynmkt.models.base.compat import ReleasedMembers
from dynmkt.models.blocks import Block

PINNED = Path(__file__).with_name("surface.txt")
# Members that only dynmkt's own filters and samplers call.
INTERNAL = {
    "LinearGaussian": "astype check cleaned cover dense map_varying pattern reader schedule valid",
    "Nonlinear": "astype at check cleaned kicks move obs_noise reader schedule tangent unled valid",
    "NonlinearEngine": "belief following",
    "Observed": "draw log_densities signal",
    "Particles": "run",
    "Binomial": "signal",
    "CountEngine": "corrected",
    "CountFamily": "rough_signal sensitivity",
    "Inputs": "knowing",
    "Adstock": "declared_for values size",
    "Saturation": "declared_for values",
    "Response": "power",
}


def public():
    """Each name that a user imports, and what it names."""
    top = {f"dm.{name}": getattr(dm, name) for name in dm.__all__}
    found = {name: value for name, value in top.items() if not isinstance(value, ModuleType)}
    for prefix, module in top.items():
        if isinstance(module, ModuleType):
            found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    return found


def _hidden_bases(kind):
    shown = list(public().values())
    return [
        b
        for b in kind.__mro__[1:]
        if b.__module__.startswith("dynmkt") and b not in shown + list(Model.__mro__)
    ]


def signature(value):
    """The arguments with their defaults, or the fields of what a call returns."""
    if inspect.isclass(value) and issubclass(value, enum.Enum):
        return ": " + ", ".join(member.name for member in value)
    if isinstance(value, property | functools.cached_property):
        return ""
    if inspect.isclass(value) and (
        issubclass(value, Exception) or value.__module__.startswith("dynmkt.workflow")
    ):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        return ": " * bool(fields) + ", ".join(f.name for f in fields if f.name[0] != "_")
    if getattr(value, "_is_protocol", False):
        return ""
    found = inspect.signature(value.__init__ if dataclasses.is_dataclass(value) else value)
    plain = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    text = str(found.replace(parameters=plain, return_annotation=found.empty))
    text = re.sub(r"<function .*? at 0x\w+>", "...", text)
    return re.sub(r"<Response\.\w+: ('\w+')>", r"\1", text).replace("<factory>", "{}")


def members(kind):
    """The documented members that a class adds. A model of the catalogue adds none."""
    catalogue = [c for base in (Model, Adstock, Saturation) for c in base.__subclasses__()]
    if not inspect.isclass(kind) or issubclass(kind, (*catalogue, Block)):
        return {}
    hidden = INTERNAL.get(kind.__name__, "").split()
    kinds = (*_hidden_bases(kind), kind) if kind in (Adstock, Saturation) else (kind,)
    own = {n: getattr(v, "method", v) for k in kinds for n, v in vars(k).items() if n[0] != "_"}
    callables = (property, functools.cached_property, staticmethod, classmethod)
    own = {n: v for n, v in own.items() if isinstance(v, callables) or inspect.isfunction(v)}
    own = {n: getattr(kind, n) if isinstance(v, callables[2:]) else v for n, v in own.items()}
    return {name: value for name, value in own.items() if value.__doc__ and name not in hidden}


def entries():
    """Each public name and member, with its signature or else the name that it is an alias of."""
    seen = {}
    for name, value in public().items():
        if (first := seen.setdefault(id(value), name)) != name:
            yield f"{name} is {first}"
            continue
        yield name + signature(value)
        yield from (f"{name}.{own}{signature(member)}" for own, member in members(value).items())


def surface():
    lines = list(entries())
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

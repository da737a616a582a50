"""Reading a TOML file, such as a run's config.toml."""

import os
import tomllib
from pathlib import Path
from typing import Any

from dynmkt.errors import InputError


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Notepad may save it with a byte-order mark, or as UTF-16."""
    try:
        content = Path(os.path.expanduser(path)).read_bytes()
        is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(content.decode("utf-16" if is_wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it again as UTF-8.") from None
    except ValueError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Put text in straight quotes, and a Windows path "
            "in single ones."
        ) from None

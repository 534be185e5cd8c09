"""The study file: JSON lines, a header and then one line for each finished cell."""

import json
import os
from pathlib import Path
from typing import Any

FORMAT, VERSION = "cpxp-study", 1


def read(path: Path) -> tuple[dict[str, Any], list[dict[str, Any]], int]:
    """The settings, the finished cells, and the number of bytes that hold them."""
    with path.open("rb") as file:
        first = file.readline(2**28)
        try:
            header = json.loads(first)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError(f"{path} is not a cpxp study file, and was left as it is. Choose another name.")
        if header.get("version") != VERSION:
            raise ValueError(f"{path} has format version {header.get('version')}. Upgrade cpxp to read it.")
        cells, size = [], len(first)
        for number, line in enumerate(file, 2):
            try:
                cells.append(json.loads(line))
                _ = cells[-1]["cell"], cells[-1]["rows"]
            except (ValueError, KeyError, TypeError):
                if not line.endswith(b"\n"):
                    break  # cut short by an interruption, so that cell runs again
                raise ValueError(
                    f"Line {number} of {path} is damaged. Delete that line to run its cell again."
                ) from None
            size += len(line)
    return header["settings"], cells, size


def append(path: Path, record: dict[str, Any]) -> None:
    with path.open("ab") as file:
        file.write(json.dumps(record, allow_nan=False).encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())


def resume(path: Path, settings: dict[str, Any]) -> list[dict[str, Any]]:
    """The cells that `path` already holds. It is created if it is new."""
    if not path.exists() or not path.stat().st_size:
        append(path, {"format": FORMAT, "version": VERSION, "settings": settings})
        return []
    stored, cells, size = read(path)
    if differing := [name for name, value in settings.items() if stored.get(name) != value]:
        raise ValueError(
            f"{path} was made with other settings ({', '.join(differing)}), and was left as it is. "
            "Repeat those settings to resume it, or choose another file."
        )
    with path.open("r+b") as file:
        file.truncate(size)
        file.seek(size - 1)
        if file.read(1) != b"\n":
            file.write(b"\n")
    return cells

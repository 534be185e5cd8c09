"""What every benchmark shares: its options, a record of the machine, and Markdown tables."""

import argparse
import datetime
import os
import platform
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

_PACKAGES = ("cpxp", "numpy", "jax", "torch", "cupy-cuda12x", "cupy-cuda13x", "skchange", "ruptures")


def parser(description: str | None, parts: tuple[str, ...] = ()) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    options.add_argument(
        "--out", type=Path, default=Path(__file__).parent / "out", help="folder for the results"
    )
    if parts:
        options.add_argument("--part", choices=parts, help="run this part alone")
    return options


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="utf-8").splitlines() if info.exists() else []
    cpu = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    software = f"Python {platform.python_version()}, {versions}"
    return f"{datetime.date.today()}, {cpu}, {os.cpu_count()} cores, {software}."


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    )


def publish(folder: Path, name: str, *sections: str) -> None:
    text = "\n\n".join([*sections, f"Measured on {machine()}"]) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    print(text, flush=True)

"""The folder that a batch streams its fits into, and resumes from."""

import json
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from jaxregimes.results import files
from jaxregimes.results.fit import Fit
from jaxregimes.runtime.process import release_memory

SUMMARY_FILE = "summary.csv"


class Store:
    """A fit's file name holds a fingerprint of its data and settings, so nothing stale is reused
    and nothing is overwritten. Its row of the summary is written last, and marks it as finished."""

    def __init__(self, out: files.PathLike) -> None:
        self.root = Path(out)
        files.check_destination(self.root, [SUMMARY_FILE], (self.root / "fits").is_dir())
        self._folder = files.writable_folder(self.root / "fits")
        self._earlier = {path.stem.rpartition("-")[0] for path in self._folder.glob("*.json")}

    def path(self, name: Hashable, fingerprint: str) -> Path:
        return self._folder / f"{files.file_stem(str(name))}-{fingerprint}.nc"

    def had(self, name: Hashable) -> bool:
        """Whether an earlier run finished this series, under any data or settings."""
        return files.file_stem(str(name)) in self._earlier

    def finished_row(self, path: Path) -> dict[str, Any] | None:
        try:
            record = json.loads(path.with_suffix(".json").read_bytes())
            return record["row"] if path.stat().st_size == record["bytes"] else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def keep(self, path: Path, fit: Fit, row: dict[str, Any]) -> None:
        fit.save(path)
        files.write(
            path.with_suffix(".json"), json.dumps({"row": row, "bytes": path.stat().st_size})
        )
        release_memory()

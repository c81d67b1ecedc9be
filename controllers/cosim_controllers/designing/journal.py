"""A design's folder, and the record of its finished stages, from which an interrupted design goes on."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, TypeVar

import pydantic

import cosim
from cosim_controllers.support.storage import Format, save_text

Found = TypeVar("Found")

_FORMAT = Format("cosim-design", version=1, what="record of a design", command="cosim design --overwrite")
_RECORD = "stages/design.json"


class Journal:
    def __init__(
        self, folder: Path, digest: str, files: Collection[str], sources: Sequence[Path], overwrite: bool
    ) -> None:
        """`digest` is of all that the design depends on, and `files` are all that it may write."""
        self._folder, self._digest, self._stages = folder, digest, dict[str, Any]()
        self._is_going_on = True
        if folder.exists() and not folder.is_dir():
            raise cosim.InputError(f"{folder} is a file. Give --output a folder.")
        taken = [folder / name for name in (*files, _RECORD) if (folder / name).exists()]
        for path in (path for path in taken if any(source.exists() and path.samefile(source) for source in sources)):
            raise cosim.InputError(f"The design would replace {path}, which it reads. Give --output another folder.")
        if overwrite:
            for path in reversed(taken):
                path.unlink()
        elif folder / _RECORD in taken:
            with _FORMAT.loads(cosim.read_text(folder / _RECORD), str(folder / _RECORD)) as stored:
                is_same, self._stages = stored["digest"] == digest, dict(stored["stages"])
            if not is_same and len(taken) > 1:
                raise cosim.InputError(
                    f"{folder} holds a design from another scenario, other files, other data or another seed. "
                    "Give --output another folder, or add --overwrite to start over."
                )
            self._stages = self._stages if is_same else {}
        elif taken:
            raise cosim.InputError(f"{taken[0]} exists. Give --output another folder, or add --overwrite.")

    def is_done(self, stage: str, files: Sequence[str] = ()) -> bool:
        """Once a stage has had to run, so have all after it."""
        return self._is_going_on and stage in self._stages and all((self._folder / name).exists() for name in files)

    def stage(self, name: str, kind: Any, run: Callable[[], Found], files: Sequence[str] = ()) -> Found:
        """What `run` gives, or gave in an earlier call. It is stored as `kind`, and `run` also writes `files`."""
        adapter = pydantic.TypeAdapter(kind)
        if self.is_done(name, files):
            with _FORMAT.loads(self._text(), str(self._folder / _RECORD)):
                return adapter.validate_python(self._stages[name])  # type: ignore[no-any-return]
        self._is_going_on, names = False, list(self._stages)
        self._stages = {key: self._stages[key] for key in (names[: names.index(name)] if name in names else names)}
        self._save()
        found = run()
        self._stages[name] = adapter.dump_python(found, mode="json")
        self._save()
        return found

    def _text(self) -> str:
        return _FORMAT.dumps({"digest": self._digest, "stages": self._stages})

    def _save(self) -> None:
        save_text(self._text(), self._folder / _RECORD, overwrite=True)

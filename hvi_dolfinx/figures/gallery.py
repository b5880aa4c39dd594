"""The folder figures/, in which only pictures that a report wrote are ever replaced or removed."""

import io
import itertools
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, PngImagePlugin

from hvi_dolfinx.atomic import replacing, writing
from hvi_dolfinx.errors import OutputError

# Of an animation, in milliseconds.
_DURATION = 4000
_SHORTEST_FRAME = 100
_LONGEST_FRAME = 400
_LAST_FRAME = 1200


class Gallery:
    """Holds the pictures until `save`, so that a report that fails leaves the last one whole.

    Args:
        folder: Where they go. It need not exist.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._files: dict[Path, bytes] = {}

    def require_writable(self) -> None:
        """Fail before the drawing rather than after it.

        Raises:
            OutputError: If the folder cannot be written, or is a link that leads out of the output folder.
        """
        output = self.folder.parent
        if not Path(os.path.realpath(self.folder)).is_relative_to(os.path.realpath(output)):
            raise OutputError(f"cannot write {self.folder}: it is a link that leads out of {output}")
        place = self.folder if os.path.lexists(self.folder) else output
        with writing(place), tempfile.TemporaryFile(dir=place):
            pass

    def add(self, name: str, frames: Sequence[Image.Image]) -> bytes:
        """Take a picture, and return the content of its file.

        Args:
            name: The file's stem. It gets a number if a file of the user's has that name.
            frames: One image for a PNG file, or several for a GIF.
        """
        if len(frames) == 1:
            path = self._free_path(name, ".png")
            self._files[path] = _png(frames[0], _stamp(path))
        else:
            path = self._free_path(name, ".gif")
            self._files[path] = _gif(frames, _stamp(path))
        return self._files[path]

    def save(self) -> None:
        """Write the pictures, and remove the other ones of an earlier report.

        Raises:
            OutputError: If that fails.
        """
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
            for path, data in self._files.items():
                with replacing(path) as file:
                    file.write(data)
            for path in list(self.folder.iterdir()):
                if path not in self._files and _written_by_a_report(path):
                    path.unlink()

    def _free_path(self, name: str, suffix: str) -> Path:
        numbers = itertools.count(2)
        path = self.folder / f"{name}{suffix}"
        while os.path.lexists(path) and not _written_by_a_report(path):
            path = self.folder / f"{name}_{next(numbers)}{suffix}"
        return path


def _stamp(path: Path) -> str:
    """Kept inside the file. It holds the name, so that a copy made by the user is the user's."""
    return f"hvi report: {path.name}."


def _written_by_a_report(path: Path) -> bool:
    if path.is_symlink() or not path.is_file() or path.suffix not in (".png", ".gif"):
        return False
    try:
        with path.open("rb") as file:
            return _stamp(path).encode() in file.read(2048)
    except OSError:
        return False


def _png(image: Image.Image, comment: str) -> bytes:
    info = PngImagePlugin.PngInfo()
    info.add_text("Comment", comment)
    buffer = io.BytesIO()
    image.save(buffer, "png", pnginfo=info)
    return buffer.getvalue()


def _gif(frames: Sequence[Image.Image], comment: str) -> bytes:
    resized = [frame.resize(frames[-1].size) for frame in frames]
    # One palette for all frames keeps the colour bar from flickering.
    sample = np.concatenate([np.asarray(frame)[::3, ::3] for frame in resized])
    palette = Image.fromarray(sample).quantize(255, Image.Quantize.MAXCOVERAGE)
    first, *rest = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in resized]
    pause = max(_SHORTEST_FRAME, min(_LONGEST_FRAME, _DURATION // len(frames)))
    durations = [pause] * len(rest) + [_LAST_FRAME]
    buffer = io.BytesIO()
    first.save(buffer, "gif", save_all=True, append_images=rest, duration=durations, loop=0, comment=comment)
    return buffer.getvalue()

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


def _stamp(path: Path) -> str:
    """Kept inside the file. It holds the name, so that a copy made by the user is the user's."""
    return f"hvi report: {path.name}."


def _ours(path: Path) -> bool:
    if path.is_symlink() or not path.is_file() or path.suffix not in (".png", ".gif"):
        return False
    try:
        with path.open("rb") as file:
            return _stamp(path).encode() in file.read(2048)
    except OSError:
        return False


class Gallery:
    """Holds the pictures until `save`, so that a report that fails leaves the last one whole."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._files: dict[Path, bytes] = {}

    def add(self, name: str, frames: Sequence[Image.Image]) -> bytes:
        """A PNG of one frame, or a GIF of several."""
        suffix, buffer = ".png" if len(frames) == 1 else ".gif", io.BytesIO()
        choices = (self.folder / f"{name}{f'_{i}' * (i > 1)}{suffix}" for i in itertools.count(1))
        path = next(each for each in choices if not os.path.lexists(each) or _ours(each))
        if len(frames) == 1:
            text = PngImagePlugin.PngInfo()
            text.add_text("Comment", _stamp(path))
            frames[0].save(buffer, "png", pnginfo=text)
        else:
            # One palette for all frames keeps the colour bar from flickering.
            size = frames[-1].size
            strip = np.concatenate([np.asarray(frame.resize(size))[::3, ::3] for frame in frames])
            palette = Image.fromarray(strip).quantize(255, Image.Quantize.MAXCOVERAGE)
            first, *rest = (
                frame.resize(size).quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames
            )
            pauses = [max(100, min(400, 4000 // len(frames)))] * len(rest) + [1200]
            first.save(
                buffer,
                "gif",
                save_all=True,
                append_images=rest,
                duration=pauses,
                loop=0,
                comment=_stamp(path),
            )
        self._files[path] = buffer.getvalue()
        return self._files[path]

    def check(self) -> None:
        """Fail before the drawing rather than after it."""
        place = self.folder if os.path.lexists(self.folder) else self.folder.parent
        with writing(place), tempfile.TemporaryFile(dir=place):
            pass

    def save(self) -> None:
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
            for path, data in self._files.items():
                with replacing(path) as file:
                    file.write(data)
            for path in list(self.folder.iterdir()):
                if path not in self._files and _ours(path):
                    path.unlink()

"""Small models, grids and readers that the tests of the report share."""

import base64
import json
import re
from html.parser import HTMLParser

import numpy as np

import hvi_dolfinx as hvi
from hvi_dolfinx.figures.grids import Grid

NAME = '_$\\nope{$ <script>"../../x'


LAW = {"breaks": [-2, -1], "pieces": ["0", "-2 - u", "0"]}


STUDY = {
    "format": 1,
    "case": NAME,
    "norm": "H1",
    "time_norm": "l2",
    "reference": None,
    "space": [{"cells": n, "h": 1 / n, "error": 3 / n, "error_on_coarse_mesh": 1 / n**2} for n in (4, 8, 16)],
    "time": [{"steps": 8, "k": 0.125, "error": 0.25, "order": None}],
}


def heated(dim=2, law=LAW, lower=-2, steps=2, source=-30):
    return hvi.Diffusion(
        mesh=hvi.Mesh(corners=[[0] * dim, [1] * dim], cells=[6] * dim),
        source=source,
        boundary=[
            hvi.Boundary(on="right", value=0),
            hvi.Boundary(on="left", name=NAME, law=law and hvi.Law(**law), lower=lower),
        ],
        time=hvi.Time(end=0.1, steps=steps) if steps else None,
    )


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.links, self.text = set(), [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key == "href"]
        if tag == "img":
            self.images.append(
                base64.b64decode(re.fullmatch(r"data:image/\w+;base64,(.*)", dict(attrs)["src"])[1])
            )

    def handle_data(self, data):
        self.text += data


def square(cells, width=1.0):
    x, y = np.meshgrid(np.linspace(0, width, cells + 1), np.linspace(0, 1, cells + 1))
    index = np.arange(x.size).reshape(x.shape)
    a, b, c, d = (each.ravel() for each in (index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]))
    return Grid(np.c_[x.ravel(), y.ravel(), 0 * x.ravel()], np.r_[np.c_[a, b, c], np.c_[a, c, d]], 5, {}, {})


def labels(owner):
    """The texts in the legend of a figure."""
    return [text.get_text() for text in owner.legends[0].get_texts()]

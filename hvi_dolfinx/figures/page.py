"""One HTML file that needs nothing else. All text passes through here, and is escaped."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import Literal

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 1100px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd }
nav a { margin-right: 1.2em; color: #0072b2; display: inline-block }
figure { margin: 1.5em 0; text-align: center; break-inside: avoid }
img { max-width: 100% }
figcaption { color: #555; font-size: 0.92em }
.scroll, pre { overflow-x: auto }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: 0.2em 1.4em 0.2em 0; border-bottom: 1px solid #e4e4e4; text-align: left }
pre { background: #f6f6f6; padding: 1em }
summary { cursor: pointer }
.good, .bad, .note { padding: 0.6em 1em; border-left: 6px solid }
.good { background: #e9f6ec; border-color: #1b7f3b }
.bad { background: #fdeaea; border-color: #c62828; font-weight: bold; font-size: 1.1em }
.note { background: #fff6e0; border-color: #e69f00 }
"""


class Page:
    """A page that is built from top to bottom. Every argument is plain text, never markup.

    Args:
        title: Its heading.
    """

    def __init__(self, title: str) -> None:
        self.title = title
        self._banners: list[str] = []
        self._links: list[str] = []
        self._body: list[str] = []

    def banner(self, kind: Literal["good", "bad", "note"], text: str) -> None:
        """Add `text` at the top of the page, in the colour of its `kind`."""
        self._banners.append(f'<p class="{kind}">{_escaped(text)}</p>')

    def section(self, title: str) -> None:
        """Start a section with this `title`, and link to it from the top."""
        anchor = f"section-{len(self._links) + 1}"
        self._links.append(f'<a href="#{anchor}">{_escaped(title)}</a>')
        self._body.append(f'<h2 id="{anchor}">{_escaped(title)}</h2>')

    def paragraph(self, text: str) -> None:
        """Add a paragraph of `text`."""
        self._body.append(f"<p>{_escaped(text)}</p>")

    def table(self, rows: Iterable[Sequence[object]], head: Sequence[str] = ()) -> None:
        """Add a table of `rows`, below the columns' names in `head` if there are any."""
        self._body.append(_table(rows, head))

    def folded(self, title: str, content: str | dict) -> None:
        """Add a `title` that opens to show its `content`: a text as it stands, or a dict as a table."""
        inner = _table(content.items()) if isinstance(content, dict) else f"<pre>{_escaped(content)}</pre>"
        self._body.append(f"<details><summary>{_escaped(title)}</summary>{inner}</details>")

    def image(self, data: bytes, caption: str) -> None:
        """Embed `data`, the content of a PNG or GIF file, above its `caption`."""
        kind = "gif" if data.startswith(b"GIF") else "png"
        words = _escaped(caption)
        image = f'<img alt="{words}" src="data:image/{kind};base64,{base64.b64encode(data).decode()}">'
        self._body.append(f"<figure>{image}<figcaption>{words}</figcaption></figure>")

    def html(self) -> str:
        """The text of the file."""
        lines = [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{_escaped(self.title)}</title><style>{_STYLE}</style></head><body>",
            f"<h1>{_escaped(self.title)}</h1>",
            *self._banners,
            f"<nav>{' '.join(self._links)}</nav>",
            *self._body,
            "</body></html>\n",
        ]
        return "\n".join(lines)


def _escaped(value: object) -> str:
    """As HTML. A lone surrogate, which JSON can hold and UTF-8 cannot, becomes a question mark."""
    return html.escape(str(value).encode(errors="replace").decode())


def _table(rows: Iterable[Sequence[object]], head: Sequence[str] = ()) -> str:
    lines = [_row("th", head)] if head else []
    lines += [_row("td", row) for row in rows]
    return '<div class="scroll"><table>' + "\n".join(lines) + "</table></div>"


def _row(tag: str, cells: Sequence[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in cells) + "</tr>"

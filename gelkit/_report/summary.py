"""A summary is paragraphs and tables, which render as text, HTML, Markdown or LaTeX."""

import dataclasses
import html
import textwrap
from collections.abc import Sequence

from gelkit._report.escaping import for_latex, for_markdown
from gelkit._report.paper_table import PaperTable

_WIDTH = 100


@dataclasses.dataclass(frozen=True)
class Heading:
    text: str


@dataclasses.dataclass(frozen=True)
class Table:
    """The first column is set left and the others right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclasses.dataclass(frozen=True)
class Notes:
    items: Sequence[str]


Block = str | Heading | Table | PaperTable | Notes


class Summary(str):
    """The text of a report. `to_html`, `to_markdown` and `to_latex` give the same content in other forms."""

    _blocks: tuple[Block, ...]

    def __new__(cls, *blocks: Block) -> "Summary":
        kept: list[Block] = []
        for block in blocks:
            if isinstance(block, Notes):
                kept += [Heading("What to distrust"), block] if block.items else []
            elif block:
                kept.append(block)
        text = "".join(_text(block) + ("\n" if isinstance(block, Heading) else "\n\n") for block in kept)
        summary = super().__new__(cls, text.rstrip())
        summary._blocks = tuple(kept)
        return summary

    def __reduce__(self) -> tuple:
        return str.__new__, (Summary, str(self)), self.__dict__

    def __repr__(self) -> str:
        return str(self)

    @property
    def _notes(self) -> list[str]:
        return [item for block in self._blocks if isinstance(block, Notes) for item in block.items]

    def to_html(self) -> str:
        # The classes keep MathJax from reading dollar signs in names as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(map(_html, self._blocks)) + "\n</div>"

    def to_markdown(self) -> str:
        return "\n\n".join(map(_markdown, self._blocks)) + "\n"

    def to_latex(self) -> str:
        """The tables need the booktabs package. That of `compare` is a bare tabular, with any notes as comments."""
        if isinstance(self._blocks[0], PaperTable):
            comments = [f"% {' '.join(note.split())}" for note in self._notes]
            return "\n".join([*comments, self._blocks[0].latex()]) + "\n"
        return "\n\n".join(map(_latex, self._blocks)) + "\n"

    def _repr_html_(self) -> str:
        return self.to_html()


def _wrap(text: str, first: str = "", rest: str = "") -> str:
    glued = text.replace(" | ", "\0|\0")  # the two sides of a break stay on one line
    return textwrap.fill(glued, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False).replace(
        "\0", " "
    )


def _text(block: Block) -> str:
    if isinstance(block, PaperTable):
        return block.text()
    if isinstance(block, Heading):
        return f"{block.text}\n{'-' * min(len(block.text), _WIDTH)}"
    if isinstance(block, Notes):
        return "\n".join(_wrap(item, "* ", "  ") for item in block.items)
    if isinstance(block, Table):
        lines = [block.header, *block.rows]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        return "\n".join(
            "   ".join([line[0].ljust(first), *map(str.rjust, line[1:], widths)]).rstrip() for line in lines
        )
    return _wrap(block)


def _html(block: Block) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        sides = ["left"] + ["right"] * (len(cells) - 1)
        parts = (f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>' for s, c in zip(sides, cells, strict=True))
        return f"<tr>{''.join(parts)}</tr>"

    if isinstance(block, PaperTable):
        return block.html()
    if isinstance(block, Heading):
        return f"<h4>{html.escape(block.text)}</h4>"
    if isinstance(block, Notes):
        return "<ul>" + "".join(f"<li>{html.escape(item)}</li>" for item in block.items) + "</ul>"
    if isinstance(block, Table):
        body = "\n".join(row("td", cells) for cells in block.rows)
        return f"<table>\n<thead>{row('th', block.header)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    return f"<p>{html.escape(block)}</p>"


def _markdown(block: Block) -> str:
    if isinstance(block, PaperTable):
        return f"{_markdown(Table(block.header, [*block.body, *block.foot]))}\n\n{for_markdown(' '.join(block.legend))}"
    if isinstance(block, Heading):
        return f"### {for_markdown(block.text)}"
    if isinstance(block, Notes):
        return "\n".join(f"- {for_markdown(item)}" for item in block.items)
    if isinstance(block, Table):
        header, *rows = ([for_markdown(cell) for cell in line] for line in [block.header, *block.rows])
        rule = [":--"] + ["--:"] * (len(header) - 1)
        return "\n".join(f"| {' | '.join(line)} |" for line in [header, rule, *rows])
    return for_markdown(block)


def _latex(block: Block) -> str:
    if isinstance(block, PaperTable):
        return block.latex()
    if isinstance(block, Heading):
        return rf"\subsection*{{{for_latex(block.text)}}}"
    if isinstance(block, Notes):
        return "\n".join([r"\begin{itemize}", *(rf"\item {for_latex(item)}" for item in block.items), r"\end{itemize}"])
    if isinstance(block, Table):
        header, *rows = (" & ".join(map(for_latex, line)) + r" \\" for line in [block.header, *block.rows])
        begin = rf"\begin{{tabular}}{{l{'r' * (len(block.header) - 1)}}}"
        return "\n".join([begin, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"])
    return for_latex(block)

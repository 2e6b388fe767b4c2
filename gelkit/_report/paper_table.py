"""A table for a paper: numbers whose decimal points line up, as text, HTML, Markdown or a bare LaTeX tabular."""

import dataclasses
import html
import re
from collections.abc import Sequence
from typing import NamedTuple

from gelkit._report.escaping import for_latex

_NUMBER = re.compile(r"(\(?-?[\d,]*\d)(\.\d+)?(\)?)(\**)")


class _Tail(NamedTuple):
    """What follows a number's units digit, in characters."""

    point: int
    decimals: int
    bracket: int
    stars: int

    @classmethod
    def of(cls, cell: str) -> "_Tail | None":
        if (found := _NUMBER.fullmatch(cell)) is None:
            return None
        fraction = len(found[2] or "")
        return cls(min(fraction, 1), max(fraction - 1, 0), len(found[3]), len(found[4]))


@dataclasses.dataclass(frozen=True)
class PaperTable:
    header: Sequence[str]
    body: Sequence[Sequence[str]]
    foot: Sequence[Sequence[str]]  # under a rule
    legend: Sequence[str]  # short lines

    def _lacking(self, cell: str, column: int) -> _Tail | None:
        """What would make a number's tail as wide as the widest of the body's. The foot is centred instead."""
        if (own := _Tail.of(cell)) is None or column == 0:
            return None
        tails = [tail for row in self.body if (tail := _Tail.of(row[column])) is not None]
        return _Tail(*(max(others) - mine for mine, others in zip(own, zip(*tails, strict=True), strict=True)))

    def padded(self) -> list[list[str]]:
        """The header, body and foot, in cells of one width for each column."""
        body = [[cell + " " * sum(self._lacking(cell, j) or ()) for j, cell in enumerate(row)] for row in self.body]
        widest = [
            max((len(row[j]) for row in body if _Tail.of(row[j].rstrip())), default=0) for j in range(len(self.header))
        ]
        body = [
            [cell.rjust(widest[j]) if j and _Tail.of(cell.rstrip()) else cell for j, cell in enumerate(row)]
            for row in body
        ]
        lines = [self.header, *body, *self.foot]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        return [[line[0].ljust(first), *map(_centred, line[1:], widths)] for line in lines]

    def text(self) -> str:
        header, *rows = ("   ".join(line).rstrip() for line in self.padded())
        gap = [""] * bool(self.foot)
        return "\n".join([header, *rows[: len(self.body)], *gap, *rows[len(self.body) :], "", *self.legend])

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            styles = ["text-align:left"] + ["text-align:center;white-space:pre;font-family:monospace"] * (
                len(cells) - 1
            )
            parts = (
                f'<{tag} style="{style}">{html.escape(cell)}</{tag}>' for style, cell in zip(styles, cells, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        header, *lines = self.padded()
        body = "\n".join(row("td", line) for line in lines)
        legend = html.escape(" ".join(self.legend))
        return f"<table>\n<thead>{row('th', header)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>\n<p>{legend}</p>"

    def latex(self) -> str:
        """Each column is centred. Its numbers are made equally wide by blanks, so it needs no package but booktabs."""
        count = len(self.header)
        body = [[self._aligned(cell, j) for j, cell in enumerate(row)] for row in self.body]
        foot = [[for_latex(row[0]), *map(_with_signs, row[1:])] for row in self.foot]
        legend = [[rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {for_latex(line)}}}"] for line in self.legend]

        def lines(rows: Sequence[Sequence[str]]) -> list[str]:
            return [" & ".join(row) + r" \\" for row in rows]

        return "\n".join(
            [
                rf"\begin{{tabular}}{{l{'c' * (count - 1)}}}",
                r"\toprule",
                *lines([[*map(for_latex, self.header)]]),
                r"\midrule",
                *lines(body),
                *[r"\midrule"] * bool(foot),
                *lines(foot),
                r"\bottomrule",
                *lines(legend),
                r"\end{tabular}",
            ]
        )

    def _aligned(self, cell: str, column: int) -> str:
        if (lacking := self._lacking(cell, column)) is None:
            return _with_signs(cell) if column else for_latex(cell)
        heads = [found[1] for row in self.body if (found := _NUMBER.fullmatch(row[column]))]
        own = cell.partition(".")[0].rstrip(")*")
        before = "".join(mark * (max(_count(head, mark) for head in heads) - _count(own, mark)) for mark in "(-0,")
        after = "." * lacking.point + "0" * lacking.decimals + ")" * lacking.bracket + "*" * lacking.stars
        return _blank(before) + _with_signs(cell) + _blank(after)


def _centred(cell: str, width: int) -> str:
    return (" " * ((width - len(cell)) // 2) + cell).ljust(width)


def _count(head: str, mark: str) -> int:
    return sum(map(str.isdigit, head)) if mark == "0" else head.count(mark)


def _blank(marks: str) -> str:
    return rf"\hphantom{{{_signs(marks)}}}" if marks else ""


def _with_signs(cell: str) -> str:
    """Numbers get true minus signs and raised stars. Anything else is text."""
    is_numeric = re.fullmatch(r"[\[(]?-?\d[\d,.]*(, -?\d[\d,.]*)?[\])]?\**", cell)
    return _signs(cell) if is_numeric else for_latex(cell)


def _signs(marks: str) -> str:
    return re.sub(r"\*+", lambda stars: f"$^{{{stars[0]}}}$", marks.replace("-", "$-$"))

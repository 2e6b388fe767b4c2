"""The library's advice in terms of the command's flags."""

import re
from typing import Any

_FLAGS: dict[str, Any] = {
    r"cov=gk\.HAC\(\)": "--cov hac",
    r"\b(smooth|missing|time|date_order)='([\w,]+)'": lambda found: f"--{found[1].replace('_', '-')} {found[2]}",
    r"\bdecimal='(.)'": r'--decimal "\1"',
    r"\bpanel=\(unit, time\)": "--panel UNIT,TIME",
    r"\bpanel=\('(.*?)', time\)": r"--panel \1,TIME",
    r"\b(time|sheet|encoding)=(?=[ .])": r"--\1",
}


def in_flags(text: str) -> str:
    for python, flag in _FLAGS.items():
        text = re.sub(python, flag, text)
    return text

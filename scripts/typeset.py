"""Typesets the manual's formulas as MathML while the site is built, so it needs no script."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    def typeset(match: re.Match[str]) -> str:
        is_block = match[1] == "div"
        formula = convert(html.unescape(match[2]), display="block" if is_block else "inline")
        return (
            f'<div style="overflow-x: auto; padding: .3em 0">{formula}</div>'
            if is_block
            else formula
        )

    return _FORMULA.sub(typeset, content)

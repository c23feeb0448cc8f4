"""Makes and renders figures without a display, and without pyplot's global state."""

import base64
import io
import warnings
from collections.abc import Sequence
from html import escape

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def render(figure: Figure, suffix: str) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a script that the font lacks
        figure.savefig(buffer, format=suffix, dpi=150)
    return buffer.getvalue()


def literal(name: str) -> str:
    """Return a user's name as a label that Matplotlib shows as it is.

    Matplotlib reads $…$ as mathematics, and hides labels that start with an underscore.
    """
    name = name if len(name) <= 30 else f"{name[:29]}…"
    return (" " * name.startswith("_") + name).replace("$", r"\$")


def new_figure(
    panels: int, size: tuple[float, float] | None = None
) -> tuple[Figure, Sequence[Axes]]:
    figure = Figure(figsize=size or (max(6.0, 4.8 * panels), 4.0), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    for each in axes:
        each.grid(alpha=0.25)
        each.set_axisbelow(True)
    return figure, list(axes)


def as_image(png: bytes, caption: str, width: str = "") -> str:
    """Return an HTML figure that holds the picture itself."""
    source = base64.b64encode(png).decode()
    text = escape(caption)
    style = f"display: inline-block; vertical-align: top; margin: .5em 1em .5em 0; width: {width}; "
    image = f'<img src="data:image/png;base64,{source}" alt="{text}" style="max-width: 100%">'
    head = f'<figure style="{style * bool(width)}max-width: 100%">'
    return f"{head}{image}<figcaption>{text}</figcaption></figure>"

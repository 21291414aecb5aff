"""The marks that the drawings of structures share."""

from html import escape

from bayesdyn.structure.wording import shortened

WIDTH = 720
INPUT, SENSOR, MASS = "#c2571a", "#1c7c54", "#2f6690"


def svg(shapes: list[str], height: float) -> str:
    """Return a drawing of some shapes."""
    return (
        f'<svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="The structure" '
        f'style="width:100%;max-width:{WIDTH}px;font:13px system-ui,sans-serif" '
        f'fill="currentColor">{"".join(shapes)}</svg>'
    )


def line(path: str, x: float = 0, y: float = 0, colour: str = "currentColor") -> str:
    """Return a path that starts from a point."""
    return (
        f'<path d="{path}" transform="translate({x:g} {y:g})" fill="none" stroke="{colour}" '
        'stroke-width="1.3" stroke-linejoin="round"/>'
    )


def text(words: object, x: float, y: float, most: int, style: str = "") -> str:
    """Return words, escaped and cut to at `most` characters."""
    return f'<text x="{x:g}" y="{y + 4:g}" {style}>{escape(shortened(words, most))}</text>'

"""What the figures share. They are narrow, so that their text stays legible on a phone."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from alp_gym.support.text import shorten

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
"""Okabe and Ito's palette, which readers with any common colour blindness can tell apart."""
GREY = "#666666"
WIDTH = 4.4


def label(name: str, width: int = 22) -> str:
    """A user's name as text that matplotlib does not read as mathematics."""
    return shorten(name, width).replace("$", r"\$")


def new_figure(height: float = 3.0) -> tuple[Figure, Axes]:
    """A figure with one pair of axes. It is not registered with pyplot."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes

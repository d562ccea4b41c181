"""Sketches of the two networks. Observed species are shaded, and the kept one is blue."""

from common import STYLES, panels


def networks():
    figure, (switch, cascade) = panels(1, 2, height=2.5)
    places, arrows = {}, []
    for i, j, side in ((1, 2, 1), (2, 1, -1)):
        for name, x in (("Off", 0), ("On", 1), ("M", 2), ("P", 3)):
            places[f"{name}{i}"] = (1.5 + side * (x - 1.5), 0.55 * side)
        for name in (f"M{i}", f"P{i}"):
            places[f"∅ {name}"] = (places[name][0], 1.35 * side)
        arrows += [(f"Off{i}", f"On{i}", "<->"), (f"On{i}", f"M{i}", "-|>")]
        arrows += [(f"M{i}", f"P{i}", "-|>"), (f"P{i}", f"On{j}", "-[")]
        arrows += [(f"M{i}", f"∅ M{i}", "<->"), (f"P{i}", f"∅ P{i}", "->")]
    _sketch(switch, "Bistable switch", places, arrows, {"P1", "P2"}, "M2")

    chain = ["∅", "S1", "S2", "…", "Sd"]
    places, arrows = {"∅": (-0.2, 0.4)}, []
    for x, name in enumerate(chain[1:], start=1):
        places |= {name: (0.8 * x - 0.2, 0.4), f"∅ {name}": (0.8 * x - 0.2, -0.6)}
        arrows += [(chain[x - 1], name, "->"), (name, f"∅ {name}", "->")]
    _sketch(cascade, "Linear cascade", places, arrows, {"Sd"}, "S1")
    return figure


def _sketch(ax, title, places, arrows, observed, kept):
    boxes = {}
    for name, place in places.items():
        box = {
            "boxstyle": "round",
            "fc": "0.82" if name in observed else "white",
            "ec": STYLES["cmp"]["color"] if name == kept else "none" if "∅" in name else "black",
            "lw": 2.5 if name == kept else 1,
        }
        boxes[name] = ax.text(*place, name.split()[0], ha="center", va="center", bbox=box)
    for source, sink, style in arrows:
        ends = {"patchA": boxes[source].get_bbox_patch(), "patchB": boxes[sink].get_bbox_patch()}
        look = {"arrowstyle": "-[, widthB=0.4, lengthB=0" if style == "-[" else style}
        look |= {"ls": "--" if style == "-|>" else "-", "shrinkB": 5, "color": "black"}
        ax.annotate("", places[sink], places[source], arrowprops=ends | look)
    ax.set(xlim=(-0.5, 3.5), ylim=(-1.6, 1.6), title=title)
    ax.set_axis_off()

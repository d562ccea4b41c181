"""Show a network as a table of reactions and propensities, in a terminal or a notebook."""

from html import escape

from pymc_srn.network.base import BaseNetwork, State
from pymc_srn.network.formula import format_law, format_number
from pymc_srn.network.rates import Schedule
from pymc_srn.network.reaction import format_equation
from pymc_srn.network.start import format_count

_MAX_ROWS = 200


def as_text(network: BaseNetwork) -> str:
    """Lay the table out in columns of plain text."""
    rows = _rows(network)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([_title(network), *lines, *_notes(network)])


def as_html(network: BaseNetwork) -> str:
    """Lay the table out in HTML."""

    def line(tag: str, row: list[str]) -> str:
        cells = (f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in row)
        return f"<tr>{''.join(cells)}</tr>"

    header, *rows = _rows(network)
    # The classes keep MathJax from reading anything here as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(_title(network))}</p><table>'
        f"<thead>{line('th', header)}</thead>"
        f"<tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
        f"<p>{'<br>'.join(map(escape, _notes(network)))}</p></div>"
    )


def _title(network: BaseNetwork) -> str:
    reactions = len(network.reactions)
    return (
        f"Network of {len(network.species)} species and {reactions} reaction{'s' * (reactions > 1)}"
    )


def _rows(network: BaseNetwork) -> list[list[str]]:
    shown = network.reactions[:_MAX_ROWS]
    rows = [["label", "reaction", "propensity"]]
    rows += [[r.label, format_equation(r), format_law(r.law)] for r in shown]
    if left_out := len(network.reactions) - len(shown):
        rows.append(["", f"and {left_out} more", ""])
    return rows if any(reaction.label for reaction in shown) else [row[1:] for row in rows]


def _notes(network: BaseNetwork) -> list[str]:
    notes = [f"{name} := {format_law(law)}" for name, law in network._derived.items()]
    notes += map(str, network._events[:_MAX_ROWS])
    if left_out := len(network._events[_MAX_ROWS:]):
        notes.append(f"and {left_out} more events")
    if network.time:
        notes.append(f"time: {network.time}")
    if network.white_noise:
        notes.append(
            "white noise: " + ", ".join(f"{x} on {n}" for n, x in network.white_noise.items())
        )
    if network.parameters:
        notes.append("rates: " + ", ".join(_rate(network, name) for name in network.parameters))
    start = network._start
    states = [_state(start[0][1])]
    if len(start) > 1:
        states = [f"{_state(state)} (probability {weight:g})" for weight, state in start[:8]]
        states += [f"{len(start) - 8} more"] * (len(start) > 8)
    kind = "stationary, with the conserved totals of " * network.stationary
    return [*notes, f"start: {kind}{' or '.join(states)}"]


def _rate(network: BaseNetwork, name: str) -> str:
    value = network.rates.get(name)
    if value is None:
        return f"{name} (no default)"
    return f"{name} = {value if isinstance(value, Schedule) else format_number(value)}"


def _state(state: State) -> str:
    counts = [
        f"{name} {'=' if isinstance(count, int) else '~'} {format_count(count)}"
        for name, count in state.items()
        if count != 0
    ]
    return ", ".join(counts) or "all 0"

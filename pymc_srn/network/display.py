"""Show a network as a table of reactions and propensities, in a terminal or a notebook."""

from collections.abc import Iterable, Mapping
from html import escape

from pymc_srn.network.base import BaseNetwork, State
from pymc_srn.network.formula import format_law, format_number
from pymc_srn.network.indices import family_name
from pymc_srn.network.reaction import format_equation, in_written_order
from pymc_srn.network.schedules import Schedule
from pymc_srn.network.start import format_count

_MAX_ROWS, _MAX_ENTRIES = 200, 8
_NONE = "(no default)"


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
    if network._families:
        return [[line] for line in ["as written", *network.text.splitlines()[:_MAX_ROWS]]]
    shown = network.reactions[:_MAX_ROWS]
    rows = [["label", "reaction", "propensity"]]
    rows += [[r.label, format_equation(r), format_law(r.law)] for r in shown]
    if left_out := len(network.reactions) - len(shown):
        rows.append(["", f"and {left_out} more", ""])
    return rows if any(reaction.label for reaction in shown) else [row[1:] for row in rows]


def _notes(network: BaseNetwork) -> list[str]:
    notes = [f"index {name}: {_abridged(own)}" for name, own in network.indices.items()]
    if not network._families:
        events = in_written_order(network._events, network._transfers)
        notes += [f"{name} := {format_law(law)}" for name, law in network._derived.items()]
        notes += map(str, events[:_MAX_ROWS])
        if left_out := len(events[_MAX_ROWS:]):
            notes.append(f"and {left_out} more events")
    if network.stages:
        counts = {label: str(count) for label, count in network.stages.items()}
        notes.append("stages: " + ", ".join(f"{x} in {n}" for n, x in _by_family(counts).items()))
    if network.time:
        notes.append(f"time: {network.time}")
    if network.white_noise:
        notes.append(
            "white noise: " + ", ".join(f"{x} on {n}" for n, x in network.white_noise.items())
        )
    if network.parameters:
        values = _by_family({name: _rate(network, name) for name in network.parameters})
        rates = (f"{n} = {x}" if x != _NONE else f"{n} {_NONE}" for n, x in values.items())
        notes.append("rates: " + ", ".join(rates))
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
        return _NONE
    if isinstance(value, tuple):
        return f"[{_abridged(map(format_number, value))}]"
    return str(value) if isinstance(value, Schedule) else format_number(value)


def _state(state: State) -> str:
    random = {family_name(name) for name, count in state.items() if not isinstance(count, int)}
    values = _by_family({name: format_count(count) for name, count in state.items()})
    counts = [f"{n} {'~' if n in random else '='} {x}" for n, x in values.items() if x != "0"]
    return ", ".join(counts) or "all 0"


def _by_family(texts: Mapping[str, str]) -> dict[str, str]:
    """Join the values of each family's members, or give one if they are all the same."""
    families: dict[str, list[str]] = {}
    for name, text in texts.items():
        families.setdefault(family_name(name), []).append(text)
    return {n: x[0] if len(set(x)) == 1 else f"[{_abridged(x)}]" for n, x in families.items()}


def _abridged(entries: Iterable[object]) -> str:
    texts = list(map(str, entries))
    return ", ".join(texts if len(texts) <= _MAX_ENTRIES else [*texts[:_MAX_ENTRIES], "..."])

"""When two functions are one measurement law."""

from typing import Any


def same_noise(one: Any, other: Any) -> bool:
    """Tell whether two measurement laws must agree: a lambda written in a loop is one law."""
    if one == other:
        return True
    if not (hasattr(one, "__code__") and hasattr(other, "__code__")):
        return False

    def captured(law: Any) -> list[int]:
        cells = [cell.cell_contents for cell in law.__closure__ or ()]
        defaults = [*(law.__defaults__ or ()), *(law.__kwdefaults__ or {}).values()]
        owner = getattr(law, "__self__", None)
        return [id(value) for value in (law.__globals__, owner, *cells, *defaults)]

    def recipe(law: Any) -> tuple[object, ...]:
        return law.__code__.co_code, law.__code__.co_consts, law.__code__.co_names

    return recipe(one) == recipe(other) and captured(one) == captured(other)

"""How large a network may be. Past these limits, input is refused before it costs much."""

from pymc_srn.errors import InputError
from pymc_srn.network.expression import Call, Expression

MAX_SPECIES = 2_000
MAX_REACTIONS = 10_000
MAX_EVENTS = 10_000
MAX_CHARACTERS = 2_000_000
MAX_FILE_BYTES = 50_000_000
MAX_ANTIMONY_SECONDS = 30
MAX_ANTIMONY_BYTES = 2_000_000_000
MAX_ANTIMONY_CHAIN = 250
MAX_START_COUNTS = 10_000_000
MAX_COEFFICIENT = 1_000_000
# Laws are evaluated in doubles, which hold every whole number up to here.
MAX_COUNT = 2**53
# Laws are walked by recursion, so their depth must stay well inside Python's stack.
MAX_DEPTH = 100
MAX_LAW_SIZE = 10_000
MAX_TOTAL_SIZE = 500_000

TOO_DEEP = f"the law is nested more than {MAX_DEPTH} operations deep. Simplify it."
TOO_LONG = (
    f"the law has more than {MAX_LAW_SIZE:,} names, numbers and operations once its definitions"
    " are written out. Simplify it."
)
TOO_MUCH = (
    f"the laws together have more than {MAX_TOTAL_SIZE:,} names, numbers and operations."
    " Simplify them."
)


def checked_size(expression: Expression) -> int:
    """Count the nodes of a law, giving up at the limit even if shared subtrees make it vast."""
    size = 0
    pending = [(expression, 0)]
    while pending:
        node, depth = pending.pop()
        size += 1
        if depth > MAX_DEPTH:
            raise InputError(TOO_DEEP)
        if size > MAX_LAW_SIZE:
            raise InputError(TOO_LONG)
        if isinstance(node, Call):
            pending.extend((argument, depth + 1) for argument in node.args)
    return size

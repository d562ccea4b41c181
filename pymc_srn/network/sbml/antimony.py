"""Read Antimony, by having its own library translate it to SBML."""

import os
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from pymc_srn.errors import InputError
from pymc_srn.network import limits
from pymc_srn.network.sbml.antimony_limits import check_code
from pymc_srn.network.sbml.reader import Built, convert
from pymc_srn.network.sbml.sources import (
    Source,
    Volume,
    clean,
    located,
    name_of,
    read_text,
    require,
)

# The library keeps global state, and deep or self-multiplying models crash or stall it, so it
# runs in a process of its own. The model goes in as data, on standard input.
_REFUSED = 3
_TRANSLATE = f"""
import contextlib, sys
with contextlib.suppress(ImportError, ValueError, OSError):  # not every system can cap memory
    import resource
    resource.setrlimit(resource.RLIMIT_DATA, ({limits.MAX_ANTIMONY_BYTES},) * 2)
sys.path.append(sys.argv[1])
import antimony
antimony.addDirectory(sys.argv[2])
loaded = antimony.loadAntimonyString(sys.stdin.buffer.read().decode()) >= 0
sbml = loaded and antimony.getSBMLString(antimony.getMainModuleName())
sys.stdout.buffer.write((sbml or antimony.getLastError()).encode())
sys.exit(0 if sbml else {_REFUSED})
"""


def read_antimony(source: Source, cls: Callable[..., Built], volume: Volume | None) -> Built:
    """Read Antimony from a file, or from a string that holds the model itself."""
    is_text = isinstance(source, str) and not os.path.isfile(source) and re.search("[\n;>]", source)
    with located("The Antimony text" if is_text else name_of(source)):
        text = clean(str(source)) if is_text else read_text(source)
        is_path = not is_text and isinstance(source, str | os.PathLike)
        folder = Path(name_of(source)).expanduser().parent if is_path else Path()
        return convert(_to_sbml(text, folder), cls, volume, zero_by_default=True)


def _to_sbml(text: str, folder: Path) -> str:
    if text.lstrip().startswith("<"):
        raise InputError("this is XML. Use Network.from_sbml.")
    # Word processors and web pages leave non-breaking spaces, which Antimony does not know.
    text = re.sub(r"[^\S\n]", " ", text) + "\n"
    check_code(text)
    command = [sys.executable, "-P", "-c", _TRANSLATE, require("antimony"), str(folder.absolute())]
    try:
        result = subprocess.run(
            command, input=text.encode(), capture_output=True, timeout=limits.MAX_ANTIMONY_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise InputError(
            f"Antimony did not translate the model within {limits.MAX_ANTIMONY_SECONDS} seconds."
            " Make it smaller, or export it as SBML."
        ) from None
    output = result.stdout.decode(errors="replace")
    if result.returncode == _REFUSED:
        raise InputError(f"Antimony cannot read it. {output.strip()[:1000]}")
    if result.returncode:
        reason = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"Antimony failed on this model (status {result.returncode}). {reason}")
    return output

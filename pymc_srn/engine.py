"""The module that pickles of a `Plan` from the second release name."""

import sys

from pymc_srn.planning import plan

sys.modules[f"{__name__}.plan"] = plan

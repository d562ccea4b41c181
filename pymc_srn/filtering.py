"""Classes under the module names that the API reference, and so some pickles, give them."""

import sys

from pymc_srn.planning import plan
from pymc_srn.queries import projected_network

sys.modules[f"{__name__}.plan"] = plan
sys.modules[f"{__name__}.projected_network"] = projected_network

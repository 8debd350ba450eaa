"""Multi-site studies: one model, while rows never leave a site.

The coordinator makes a `plan`, from the sites' `scan` results where levels are not declared. Each
`site` answers it with a summary. `combine` gives the results, `report` a page, and `next_plan`
another round.
"""

from modac.sites.at_site import site
from modac.sites.coordinator import combine, combine_all, next_plan
from modac.sites.planning import Plan, plan
from modac.sites.reporting import report
from modac.sites.scanning import Scan, scan

__all__ = ["Plan", "Scan", "combine", "combine_all", "next_plan", "plan", "report", "scan", "site"]

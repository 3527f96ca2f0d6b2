"""The workbench: a local page on which a tariff is fitted, judged and shaped.

`start` and what it returns are its whole public interface. The page's routes are private, and may
change in any release.
"""

from glmcred.workbench.running import Workbench, start

__all__ = ["Workbench", "start"]

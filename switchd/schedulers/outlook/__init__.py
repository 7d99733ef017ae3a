"""`outlook`: a rule that learns from recent traffic, behind a guard. See docs/reference/outlook.md.

Recordings pin its decisions, so they must be the same on every machine. So floats are added
only in a fixed order (`cumsum` and `bincount`, never `sum`), sorts are stable, and the only
operations are those that IEEE 754 defines to the last bit.
"""

from switchd.schedulers.outlook.guard import Outlook

__all__ = ["Outlook"]

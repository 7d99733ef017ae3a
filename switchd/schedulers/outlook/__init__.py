"""`outlook`: a rule that learns from recent traffic, behind a guard. See docs/outlook.md.

Recordings pin its decisions, so they must be the same on every machine. Sums are therefore of
integers, or running sums in a fixed order, and no function is used that IEEE 754 leaves inexact.
"""

from switchd.schedulers.outlook.guard import Outlook

__all__ = ["Outlook"]

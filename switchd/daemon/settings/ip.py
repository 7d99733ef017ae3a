"""Where real traffic comes in and goes out, and how it is classed."""

from switchd.daemon.settings.fields import Group


class IpSettings(Group):
    heading = "Real traffic"
